"""Rules that depend on what is filled in. Their discrete choices are made first, and plain constraints remain.

In turn: the states of the cells that conditions read, which must meet any totals over categories; an alternative of
each either-or rule; and the value of each cell with levels or gaps that an inequality ties to another cell.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emdsl.errors import ConflictError
from emdsl.families.mixture.cells import Completion
from emdsl.families.mixture.constrained import binding_rows
from emdsl.ir.rules import ALWAYS, Guarded, Rules, with_rows
from emdsl.ir.system import Constraints, System
from emdsl.numerics.arrays import NO_INDEX, Floats, Ints, Mask, entry_rows, from_entries, joined, linked
from emdsl.numerics.raking import Polytope
from emdsl.presolve.linear import implied_ranges, polytope
from emdsl.sampling.categories import Assignment
from emdsl.settings import Clock

MOST_OPTIONS = 256  # for one row; the least probable are dropped
TRIAL_DRAWS = 64  # that estimate each alternative's probability
NEARNESS = 0.1  # a draw that misses an alternative by this many standard deviations still counts for something


@dataclass(frozen=True)
class Draw:
    """A draw that ignores the rules. It is kept as far as they allow, so that a row's cells keep their dependence."""

    scores: Floats  # (cells,)
    values: Floats  # (cells,)
    generator: np.random.Generator


def _ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """The members of all these ranges, end to end: the range of each, and the member."""
    owner = np.repeat(np.arange(len(starts)), stops - starts)
    return owner, np.arange(len(owner)) + (stops - np.cumsum(stops - starts))[owner]


def _best(groups: Ints, gains: Floats) -> Ints:
    """The position of the highest gain in each group, in the order of the groups."""
    order = np.lexsort((-gains, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]


def _out_of_reach(rows: Constraints, lower: Floats, upper: Floats) -> Mask:
    """The linear rows that no values meet within these bounds, one pair for each stored entry of the matrix."""
    matrix = rows.function.linear
    with np.errstate(invalid="ignore"):
        ends = np.sort(np.where(matrix.data == 0, 0.0, matrix.data * np.array([lower, upper])), axis=0)
    least, most = (rows.function.constant + np.bincount(entry_rows(matrix), terms, len(rows)) for terms in ends)
    return (
        (least > rows.upper + rows.tolerance) | (most < rows.lower - rows.tolerance)
    ) & ~rows.function.nonlinear_rows()


class Options:
    """For each row with an undecided condition, the combinations of states that its missing cells may have."""

    def __init__(self, completion: Completion, rules: Rules) -> None:
        self.system, self.rules = completion.system, rules
        self.position = np.unique(joined([condition.undecided for condition in rules.conditions], int))
        self.states: dict[str, Ints] = {}  # (options,) each; -1 where the cell is known, or no condition reads it
        logs = np.zeros(len(self.position))
        for name, states in rules.states.items():
            read = joined([rule.undecided for rule in rules.conditions if name in rule.columns], int)
            cells = np.where(np.isin(self.position, read), self.system.columns[name].cells_at(self.position), -1)
            source, state = _ranges(-(cells < 0).astype(int), np.where(cells < 0, 0, len(states.lower)))
            self.states[name] = cells
            self._keep(source)
            self.states[name], logs, stated = state, logs[source], state >= 0
            logs[stated] += completion.log_chances(
                cells[source[stated]], states.lower[state[stated]], states.upper[state[stated]]
            )
            order = np.lexsort((-logs, self.position))
            kept = np.sort(order[np.arange(len(order)) - np.searchsorted(self.position, self.position) < MOST_OPTIONS])
            self._keep(kept)
            logs = logs[kept]
        self.row = np.unique(self.position, return_inverse=True)[1]
        self.evidence = self._evidence()
        logs += self.evidence
        largest = logs[_best(self.row, logs)]
        if np.isinf(largest).any():
            row = self.system.table_rows[self.position[np.argmax(np.isinf(largest[self.row]))]] + 1
            raise ConflictError(f"row {row}: however its missing cells are filled, a rule with `where` is broken")
        shares = np.exp(logs - largest[self.row])
        self.prior = shares / np.bincount(self.row, shares)[self.row]

    def _keep(self, options: Ints) -> None:
        self.position = self.position[options]
        self.states = {name: states[options] for name, states in self.states.items()}

    def values_of(self, options: Ints) -> dict[str, Floats]:
        """A value of each column that the conditions read, in its state."""
        values = {}
        for name, states in self.rules.states.items():
            state = self.states[name][options]
            inside = np.clip(0.0, states.lower[state], states.upper[state])
            values[name] = np.where(state < 0, self.system.columns[name].values[self.position[options]], inside)
        return values

    def _pairs(self, positions: Ints) -> tuple[Ints, Ints]:
        """Each of these positions with each of its options."""
        return _ranges(np.searchsorted(self.position, positions), np.searchsorted(self.position, positions, "right"))

    def hold(self, conditions: Ints, options: Ints) -> Mask:
        return self.rules.each_holds(conditions, self.position[options], self.values_of(options))

    def bounds(self, options: Ints) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """For each column: which of these options give its cell a state, those cells, and the states' ends."""
        for name, states in self.rules.states.items():
            stated = np.flatnonzero(self.states[name][options] >= 0)
            state, cells = (
                self.states[name][options[stated]],
                self.system.columns[name].cells_at(self.position[options[stated]]),
            )
            yield stated, cells, states.lower[state], states.upper[state]

    def _evidence(self) -> Floats:
        """(options,): what the rules say of each, as a log factor."""
        logs, every = np.zeros(len(self.position)), np.arange(len(self.position))
        for condition, log_ratio in self.rules.evidence:
            undecided = np.isin(self.position, self.rules.conditions[condition].undecided)
            holds = undecided & self.hold(np.full(len(every), condition), every)
            logs += np.where(holds, np.maximum(log_ratio[self.position], -1e4), 0.0)
        if (guarded := self.rules.guarded) is not None:
            plain = np.flatnonzero(guarded.choice == ALWAYS)
            entry, options = self._pairs(guarded.rows.place[plain])
            in_force = self.hold(guarded.condition[plain[entry]], options)
            rows, options = guarded.rows.take(plain[entry[in_force]]), options[in_force]
            cells, owner = rows.function.linear.indices, entry_rows(rows.function.linear)
            lower, upper = self.system.cells.lower[cells], self.system.cells.upper[cells]
            for entries, stated, least, most in self.bounds(options[owner]):
                same = stated == cells[entries]
                lower[entries[same]] = np.maximum(lower[entries[same]], least[same])
                upper[entries[same]] = np.minimum(upper[entries[same]], most[same])
            logs[options[_out_of_reach(rows, lower, upper)]] = -np.inf
        return logs

    @cached_property
    def assignment(self) -> Assignment | None:
        if (totals := self.rules.totals) is None:
            return None
        entry, options = self._pairs(totals.position)
        truth = self.hold(totals.condition[entry], options).astype(float)
        matrix = totals.weights @ from_entries(truth, entry, options, (len(totals.position), len(self.row)))
        return Assignment(totals, self.row, matrix.tocsr())

    def probabilities(self) -> Floats:
        """(options,)."""
        return self.prior if self.assignment is None else self.assignment.probabilities(self.prior)

    def choose(self, draw: Draw | None, clock: Clock) -> Ints:
        """(rows,): the most probable options, or drawn ones."""
        if self.assignment is not None:
            return self.assignment.choose(self.prior, clock, None if draw is None else draw.generator)
        with np.errstate(divide="ignore"):
            gains = np.log(self.prior)
        if draw is None:
            return _best(self.row, gains)
        proposed = np.ones(len(gains), dtype=bool)
        for options, cells, lower, upper in self.bounds(np.arange(len(gains))):
            proposed[options] &= (lower <= draw.values[cells]) & (draw.values[cells] <= upper)
        # Rejection sampling, in which the second try is made from the exact distribution.
        chance = np.exp(self.evidence - self.evidence[_best(self.row, self.evidence)][self.row])
        accepted = proposed & (self.prior > 0) & (draw.generator.random(len(gains)) < chance)
        return _best(self.row, np.where(accepted, np.inf, gains + draw.generator.gumbel(size=len(gains))))


class Choices:
    """`completion` is of a system whose rules it ignores."""

    def __init__(self, completion: Completion) -> None:
        self.completion, self.system, rules = completion, completion.system, completion.system.rules
        self.options = Options(completion, rules) if rules is not None and rules.conditions else None
        self.guarded = None if rules is None else rules.guarded

    @property
    def needed(self) -> bool:
        return self.system.rules is not None or len(self._tied(self.system, self.completion.binding)) > 0

    def _tied(self, system: System, rows: Mask) -> Ints:
        """The cells with levels or gaps that these constraint rows hold."""
        held = system.constraints.function.pattern().T @ rows.astype(float) > 0
        cells = joined([margin.cells for margin in self.completion.gapped], int)
        return np.sort(cells[held[cells] & (system.cells.lower < system.cells.upper)[cells]])

    def made(self, draw: Draw | None, clock: Clock) -> System:
        """The system with no rule left. Its bounds and constraints are those that the choices bring."""
        lower, upper, chosen = self.system.cells.lower.copy(), self.system.cells.upper.copy(), NO_INDEX
        if self.options is not None:
            chosen = self.options.choose(draw, clock)
            for _, cells, least, most in self.options.bounds(chosen):
                lower[cells], upper[cells] = np.maximum(lower[cells], least), np.minimum(upper[cells], most)
        constraints = self.system.constraints
        if (guarded := self.guarded) is not None:
            in_force = self._in_force(guarded, chosen)
            either = in_force & (guarded.choice != ALWAYS)
            in_force[either] = self._alternatives(guarded, either, lower, upper, draw)
            in_force &= np.diff(guarded.rows.function.pattern().indptr) > 0
            constraints = with_rows(constraints, guarded.rows.take(np.flatnonzero(in_force)))
        bounded = replace(self.system.cells, lower=lower, upper=upper)
        return self._fix_tied(replace(self.system, rules=None, cells=bounded, constraints=constraints), draw)

    def _in_force(self, guarded: Guarded, chosen: Ints) -> Mask:
        assert self.system.rules is not None
        values = {name: self.system.columns[name].values.copy() for name in self.system.rules.states}
        if self.options is not None:
            for name, column in self.options.values_of(chosen).items():
                values[name][self.options.position[chosen]] = column
        place = guarded.rows.place
        return self.system.rules.each_holds(
            guarded.condition, place, {name: column[place] for name, column in values.items()}
        )

    @cached_property
    def _misses(self) -> Floats:
        """(TRIAL_DRAWS, guarded rows): by how many standard deviations each of some draws misses each row."""
        assert self.guarded is not None
        rows, generator = self.guarded.rows, np.random.default_rng(0)
        trials = [self.completion.at(generator.standard_normal(len(self.system.cells))) for _ in range(TRIAL_DRAWS)]
        trials = [np.nan_to_num(values) for values in trials]
        with np.errstate(all="ignore"):
            spread = np.std([rows.function.value(values) for values in trials], axis=0) + rows.tolerance + 1e-300
            misses = np.array([rows.violation(values) for values in trials]) / spread
        return np.minimum(np.nan_to_num(misses, nan=1e3), 1e3)

    def _alternatives(self, guarded: Guarded, rows: Mask, lower: Floats, upper: Floats, draw: Draw | None) -> Mask:
        """For each of these guarded rows, whether its alternative is the chosen one."""
        if not rows.any():
            return rows[rows]
        offered = guarded.take(np.flatnonzero(rows))
        pairs, of_row = np.unique(np.column_stack([offered.choice, offered.alternative]), axis=0, return_inverse=True)
        squares = [np.bincount(of_row, (misses[rows] / NEARNESS) ** 2) for misses in self._misses]
        gains, cells = np.logaddexp.reduce(-0.5 * np.array(squares), axis=0), offered.rows.function.linear.indices
        if draw is not None:
            met = np.bincount(of_row, offered.rows.broken(draw.values)) == 0
            gains = np.where(met, 1e9, gains) + draw.generator.gumbel(size=len(gains))
        least, most = implied_ranges(_linear_region(self.system.constraints, lower, upper))
        gains[of_row[_out_of_reach(offered.rows, least[cells], most[cells])]] = -np.inf
        return np.isin(of_row, _best(pairs[:, 0], gains))

    def _fix_tied(self, system: System, draw: Draw | None) -> System:
        """One cell of each linked set at a time, within what the constraints then leave for it."""
        while True:
            cells, rows = system.cells, system.constraints
            ranges = np.clip(self.completion.ranges, cells.lower, cells.upper)
            if not len(tied := self._tied(system, binding_rows(system, ranges))):
                return system
            sets = linked(rows.function.pattern())[1]
            tied = tied[np.unique(sets[tied], return_index=True)[1]]
            ends, lower, upper = (
                np.array(implied_ranges(_linear_region(rows, cells.lower, cells.upper))),
                cells.lower.copy(),
                cells.upper.copy(),
            )
            for margin in self.completion.gapped:
                fixed = margin.take(np.isin(margin.cells, tied))
                fixed = replace(fixed, bounds=ends[:, fixed.cells])
                if draw is None:
                    lower[fixed.cells] = upper[fixed.cells] = fixed.points(fixed.moments()[0])
                else:
                    lower[fixed.cells] = upper[fixed.cells] = fixed.at(draw.scores[fixed.cells, None])[:, 0]
            system = replace(system, cells=replace(cells, lower=lower, upper=upper))

    def reweighted(self, name: str, cells: Ints, levels: Floats, shares: Floats) -> Floats:
        """The probabilities, (cells, levels), of these cells' levels given the rules, from those without them."""
        if self.options is None or name not in self.options.states:
            return shares
        states, options = self.options.rules.states[name], np.flatnonzero(self.options.states[name] >= 0)
        given = np.zeros((len(self.system.cells), len(states.lower)))
        at = self.system.columns[name].cells_at(self.options.position[options]), self.options.states[name][options]
        np.add.at(given, at, self._option_probabilities[options])
        state = states.of(levels)
        within = shares / np.maximum(shares @ (state[:, None] == state), 1e-300)
        return np.where(given[cells].any(axis=1, keepdims=True), within * given[cells][:, state], shares)

    @cached_property
    def _option_probabilities(self) -> Floats:
        assert self.options is not None
        return self.options.probabilities()


def _linear_region(rows: Constraints, lower: Floats, upper: Floats) -> Polytope:
    return polytope(rows.take(np.flatnonzero(~rows.function.nonlinear_rows())), lower, upper)
