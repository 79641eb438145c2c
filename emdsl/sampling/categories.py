"""Choose one option for each row so that totals over categories hold.

An option is a level, or a combination of levels, that a row can be filled with. Rows that totals link form a set. A
set with few combinations is enumerated, which is exact. In a larger one the probabilities are tilted exponentially
until they meet the totals, and a draw is the best assignment after Gumbel noise is added to their logs; the error of
both falls with the number of rows in a total.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from emdsl.errors import ConflictError, EstimationError
from emdsl.ir.rules import CategoryTotals
from emdsl.notices import listing
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries, linked, members, reciprocal, row_maxima, scaled
from emdsl.numerics.raking import Polytope
from emdsl.programmes import solve_programme
from emdsl.settings import Clock

MOST_ENUMERATED = 4_096
SEARCH_SECONDS = 30.0
SLACK = 1e-7


@dataclass(frozen=True)
class _Set:
    options: Ints
    totals: Ints
    combinations: Ints | None  # (combinations, rows): the options of each that meets the totals, if there are few


class Assignment:
    """`row`, (options,), numbers the rows from 0 and ascends. `matrix`, (totals, options), is what each option adds."""

    def __init__(self, totals: CategoryTotals, row: Ints, matrix: Sparse) -> None:
        self.totals, self.row = totals, row
        sizes = reciprocal(row_maxima(matrix))
        self.matrix, self.lower, self.upper = scaled(matrix, rows=sizes), totals.lower * sizes, totals.upper * sizes
        self.one_each = from_entries(np.ones(len(row)), row, np.arange(len(row)), (row.max(initial=-1) + 1, len(row)))
        self.starts = np.flatnonzero(np.diff(row, prepend=-1))
        labels, option_labels = linked(sparse.vstack([abs(self.matrix), self.one_each], format="csr"))
        count = labels.max(initial=-1) + 1
        pairs = zip(members(option_labels, count), members(labels[: len(sizes)], count), strict=True)
        self.sets = [self._set(options, counted) for options, counted in pairs if len(counted)]

    def _set(self, options: Ints, totals: Ints) -> _Set:
        by_row = np.split(options, np.flatnonzero(np.diff(self.row[options])) + 1) if len(options) else []
        if sum(np.log(len(row_options)) for row_options in by_row) > np.log(MOST_ENUMERATED):
            return _Set(options, totals, None)
        combinations = np.zeros((1, 0), dtype=np.int64)
        for row_options in by_row:
            combinations = np.column_stack(
                [np.repeat(combinations, len(row_options), 0), np.tile(row_options, len(combinations))]
            )
        added = self.matrix[totals][:, options].toarray()
        sums = added[:, np.searchsorted(options, combinations)].sum(axis=2).T
        met = ((sums >= self.lower[totals] - SLACK) & (sums <= self.upper[totals] + SLACK)).all(axis=1)
        if not met.any():
            raise self._conflict(totals)
        return _Set(options, totals, combinations[met])

    def _conflict(self, totals: Ints) -> ConflictError:
        places = listing((self.totals.names[at] for at in totals), len(totals), most=3)
        text = self.totals.origins[self.totals.origin[totals[0]]].statement.text
        return ConflictError(f"{places}: no way of filling the categories meets `{text}`")

    def probabilities(self, prior: Floats) -> Floats:
        """(options,): given the totals, from the probabilities without them."""
        logs = np.log(np.maximum(prior, 1e-300))
        large = [linked_set.totals for linked_set in self.sets if linked_set.combinations is None]
        found = self._tilted(logs, np.concatenate(large)) if large else prior.copy()
        for linked_set in self.sets:
            if linked_set.combinations is not None:
                weights = logs[linked_set.combinations].sum(axis=1)
                weights = np.repeat(np.exp(weights - np.logaddexp.reduce(weights)), linked_set.combinations.shape[1])
                at = np.searchsorted(linked_set.options, linked_set.combinations.ravel())
                found[linked_set.options] = np.bincount(at, weights, len(linked_set.options))
        return found

    def _tilted(self, logs: Floats, totals: Ints) -> Floats:
        from scipy.optimize import minimize

        # Each total has one multiplier that pushes it up to its lower end, and one that pushes it down.
        matrix = sparse.vstack([self.matrix[totals], -self.matrix[totals]], format="csr")
        ends = np.append(self.lower[totals], -self.upper[totals])
        matrix, ends = matrix[np.flatnonzero(np.isfinite(ends))], ends[np.isfinite(ends)]

        def shares(multipliers: Floats) -> tuple[Floats, float]:
            tilted = logs + multipliers @ matrix
            sums = np.logaddexp.reduceat(tilted, self.starts)
            return np.exp(tilted - sums[self.row]), float(sums.sum())

        def dual(multipliers: Floats) -> tuple[float, Floats]:
            found, total = shares(multipliers)
            return total - float(multipliers @ ends), matrix @ found - ends

        options = {"ftol": 1e-14, "gtol": 1e-7}
        best = minimize(dual, np.zeros(len(ends)), jac=True, bounds=[(0, 700)] * len(ends), options=options)
        return shares(best.x)[0]

    def choose(self, prior: Floats, clock: Clock, generator: np.random.Generator | None = None) -> Ints:
        """(rows,): the most probable options that meet the totals; or, with a generator, a draw."""
        logs = np.log(np.maximum(prior, 1e-30))
        noisy = logs if generator is None else logs + generator.gumbel(size=len(logs))
        chosen = np.lexsort((-noisy, self.row))[self.starts]
        for linked_set in self.sets:
            if linked_set.combinations is None:
                picked = self._best(linked_set, noisy[linked_set.options], clock)
            else:
                weights = logs[linked_set.combinations].sum(axis=1)
                noise = 0.0 if generator is None else generator.gumbel(size=len(weights))
                picked = linked_set.combinations[np.argmax(weights + noise)]
            chosen[self.row[picked]] = picked
        return chosen

    def _best(self, linked_set: _Set, gains: Floats, clock: Clock) -> Ints:
        rows = np.unique(self.row[linked_set.options])
        matrix = sparse.vstack([self.matrix[linked_set.totals], self.one_each[rows]], format="csr")[
            :, linked_set.options
        ]
        lower, upper = (np.append(end[linked_set.totals], np.ones(len(rows))) for end in (self.lower, self.upper))
        region = Polytope(matrix, lower, upper, np.zeros(len(gains)), np.ones(len(gains)))
        # Plain counts have whole-numbered vertices, so the linear programme usually settles it.
        outcome = solve_programme(-gains, region, clock)
        if outcome.x is not None and np.abs(outcome.x - np.round(outcome.x)).max() > 1e-9:
            whole = np.ones(len(gains), dtype=bool)
            outcome = solve_programme(-gains, region, clock, integer=whole, seconds=SEARCH_SECONDS, gap=1e-3)
        if outcome.status == "infeasible":
            raise self._conflict(linked_set.totals)
        if outcome.x is None:
            raise EstimationError(
                f"{self.totals.names[linked_set.totals[0]]}: no categories that meet this total were found in time. "
                "A weighted total can rarely hold exactly; give it room with `within`"
            )
        return linked_set.options[outcome.x > 0.5]
