"""The unknown cells of a system given the parameters and the cells' own bounds, before any other constraint."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.families.latent.cases import build_cases, cell_bounds
from emdsl.families.latent.dependent import cavity
from emdsl.families.latent.likelihood import Evidence, Expectation
from emdsl.families.latent.marginals import Amounts, Marginal
from emdsl.families.latent.model import Model
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints, from_entries
from emdsl.numerics.intervals import interval_moments, log_mass
from emdsl.numerics.truncated import truncated_normal

SWEEPS = 5
NEGLIGIBLE = 1e-7  # a case's share of its row
MOST_REDRAWS = 30


@dataclass(frozen=True)
class Normals:
    """Each variable in each case, (cases, variables): its cavity, and its mean and sd within its interval."""

    centre: Floats
    sd: Floats
    mean: Floats
    spread: Floats


class Prediction:
    """Rows count among those of the system that have an unknown cell."""

    def __init__(self, system: System, model: Model) -> None:
        self.system, self.model = system, model
        columns = [system.columns.get(window.column) for window in model.windows]
        cells = np.array([np.full(len(system.table_rows), -1) if c is None else c.cells_at(None) for c in columns]).T
        self.positions = np.flatnonzero((cells >= 0).any(axis=1))
        self.cases = build_cases(system, model, cell_bounds(system, model.windows, False), self.positions)
        self.evidence = Evidence(model, self.cases)
        # A cell that no regression explains in any case is left to the constraints.
        regression = np.hstack([self.cases.regression, np.zeros((len(self.cases), 1), dtype=int)])
        last = np.where(np.diff(model.first) > 0, model.first[1:] - 1, -1)
        explained = np.logical_or.reduceat(regression[:, last] >= 0, self.cases.starts) if len(self.cases) else False
        self.cells: Ints = np.where(explained, cells[self.positions], -1)  # (rows, windows)
        self.row_of_cell = np.full(len(system.cells), -1)
        self.row_of_cell[self.cells[self.cells >= 0]] = np.nonzero(self.cells >= 0)[0]

    def expect(self, theta: Floats, start: Expectation | None = None) -> Expectation:
        return self.evidence.expect(theta, start, SWEEPS if start is None else 1)

    @cached_property
    def _lookup(self) -> tuple[Ints, Ints, Ints]:
        """Each case's batch (or -1) and place in it, and the slot of each variable (or -1), (cases, variables)."""
        batch_of, place = np.full((2, len(self.cases)), -1)
        slot = np.full((len(self.cases), self.model.size), -1, dtype=np.int32)
        dependent = self.evidence.dependent
        for at, batch in enumerate(dependent.batches if dependent else ()):
            assert dependent is not None
            batch_of[batch.cases], place[batch.cases] = at, np.arange(len(batch.cases))
            case, used = np.nonzero(batch.slots < dependent.size)
            slot[batch.cases[case], dependent.variables[batch.slots[case, used]]] = used
        return batch_of, place, slot

    def intervals(self, step: Expectation, cases: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        cases_all, cuts = self.cases, step.values.cuts
        return cases_all.low[cases] + cuts[cases_all.low_cut[cases]], cases_all.high[cases] + cuts[
            cases_all.high_cut[cases]
        ]

    def _alone(self, step: Expectation, cases: Ints | slice) -> tuple[Floats, Floats]:
        """The mean and sd that each variable's regression gives; they are right for the independent variables."""
        regression, values = self.cases.regression[cases], step.values
        means = self.cases.known[cases] @ np.vstack([values.slopes, np.zeros(self.model.width)]).T
        variances = np.append(values.variances, 1.0)[regression]
        if self.cases.precision is not None:
            is_amount = np.append(self.model.has_variance, False)[regression]
            variances = variances / np.where(is_amount, self.cases.precision[cases, None], 1.0)
        return np.take_along_axis(means, regression, axis=1), np.sqrt(variances)

    def normals(self, step: Expectation) -> Normals:
        centre, sd = self._alone(step, slice(None))
        mean, spread, dependent = centre.copy(), sd.copy(), self.evidence.dependent
        if dependent is not None and step.posterior is not None:
            for batch, found in zip(dependent.batches, step.posterior.batches, strict=True):
                variance = np.diagonal(found.covariance, axis1=1, axis2=2)
                variance = variance if batch.pattern is None else variance[batch.pattern]
                case, slot = np.nonzero(batch.slots < dependent.size)
                at = batch.cases[case], dependent.variables[batch.slots[case, slot]]
                posterior = (
                    values[case, slot] for values in (found.mean, variance, found.site_precision, found.site_shift)
                )
                centre[at], sd[at] = cavity(*posterior)
                mean[at], spread[at] = found.mean[case, slot], np.sqrt(variance[case, slot])
        return Normals(centre, sd, mean, spread)

    def correlations(self, step: Expectation, cases: Ints, variables: Ints) -> Floats:
        """(cases, variables, variables)."""
        found = np.tile(np.eye(len(variables)), (len(cases), 1, 1))
        dependent = self.evidence.dependent
        if dependent is None or step.posterior is None or self.model.dependent[variables].sum() < 2:
            return found
        batch_of, place, slot = self._lookup
        for at, (batch, posterior) in enumerate(zip(dependent.batches, step.posterior.batches, strict=True)):
            in_batch = np.flatnonzero(batch_of[cases] == at)
            slots, pattern = slot[cases[in_batch, None], variables], place[cases[in_batch]]
            pattern = pattern if batch.pattern is None else batch.pattern[pattern]
            covariance = posterior.covariance[pattern[:, None, None], slots[:, :, None], slots[:, None]]
            sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
            both = (slots[:, :, None] >= 0) & (slots[:, None] >= 0)
            found[in_batch] = np.where(both, covariance / sd[:, :, None] / sd[:, None], found[in_batch])
        return found

    def marginals(self, step: Expectation, shares: Floats, normals: Normals) -> list[Marginal]:
        """For each column that has unknown cells. `shares`, (cases,), weighs each row's cases."""
        found, cases = [], self.cases
        for at, window in enumerate(self.model.windows):
            rows = np.flatnonzero(self.cells[:, at] >= 0)
            if not len(rows):
                continue
            likely = np.flatnonzero((self.cells[cases.row, at] >= 0) & (shares > NEGLIGIBLE))
            cell = np.searchsorted(rows, cases.row[likely])
            weight = shares[likely] / np.bincount(cell, shares[likely])[cell]
            lower, upper = cases.lower[likely, at], cases.upper[likely, at]
            variables = np.arange(self.model.first[at], self.model.first[at + 1])
            centre, sd = (values[likely[:, None], variables] for values in (normals.centre, normals.sd))
            logs = np.zeros((len(likely), 1))
            if window.outcome_count:
                correlations = self.correlations(step, likely, variables)
                cuts = step.values.cuts[self.model.cut_points(at)]
                logs = _ordered(centre, sd, cuts) if window.ordered else _sequential(centre / sd, correlations)
            amounts = None
            if window.score is not None:
                amount = int(np.argmax(np.isnan(window.outcome_values)))
                mean, spread = centre[:, -1], sd[:, -1]
                if window.outcome_count:
                    # Knowing that there is an amount says something about its size.
                    ends = np.concatenate([[-np.inf], cuts, [np.inf]])[amount : amount + 2, None] - centre[:, 0]
                    some, link = interval_moments(*(ends / sd[:, 0])), correlations[:, 0, 1]
                    link = np.where(cases.bounded[likely, variables[0]], 0.0, link)
                    mean, spread = mean + spread * link * some.mean, spread * np.sqrt(1 - link**2 * (1 - some.variance))
                low, high = window.amount_interval(lower, upper)
                pinned = ~(low < high)
                low, high = np.where(pinned, -np.inf, low), np.where(pinned, np.inf, high)
                if window.outcome_count:
                    logs[:, amount] += log_mass((low - mean) / spread, (high - mean) / spread)
            if window.outcome_count:
                logs = np.where(window.allowed(lower, upper), np.maximum(logs, -1e6), -np.inf)
            probabilities = np.exp(logs - logs.max(axis=1, keepdims=True))
            probabilities *= (weight / probabilities.sum(axis=1))[:, None]
            if window.score is not None:
                amounts = Amounts(cell, probabilities[:, amount], mean, spread, low, high, lower, upper)
            summing = from_entries(np.ones(len(likely)), cell, np.arange(len(likely)), (len(rows), len(likely)))
            found.append(Marginal(window, self.cells[rows, at], summing @ probabilities, amounts))
        return found

    def choose(self, shares: Floats, generator: np.random.Generator, rows: Ints) -> Ints:
        """A case for each of these rows, drawn by its share."""
        starts = self.cases.starts
        if len(starts) == len(shares):
            return rows
        below = np.cumsum(shares)
        stops = np.append(starts[1:], len(shares))[rows] - 1
        before = below[starts[rows]] - shares[starts[rows]]
        drawn = np.searchsorted(below, before + generator.random(len(rows)) * (below[stops] - before), side="right")
        return np.clip(drawn, starts[rows], stops)

    def draw(self, step: Expectation, chosen: Ints, generator: np.random.Generator, into: Floats) -> None:
        """Write a draw of the cells of these cases into `into`, (cells,)."""
        for _ in range(MOST_REDRAWS):
            values = self._shown(self._variables(step, chosen, generator), step)
            lower, upper, cells = self.cases.lower[chosen], self.cases.upper[chosen], self.cells[self.cases.row[chosen]]
            into[cells[cells >= 0]] = np.clip(values, lower, upper)[cells >= 0]
            # A bound that admits both a point mass and some amounts is no interval of the normal variables.
            margin = 1e-9 * np.abs(values)
            outside = (cells >= 0) & (lower < upper) & ((values < lower - margin) | (values > upper + margin))
            if not len(chosen := chosen[outside.any(axis=1)]):
                return

    def _variables(self, step: Expectation, chosen: Ints, generator: np.random.Generator) -> Floats:
        """(chosen, variables). Dependent ones are drawn in turn, each from its cavity given the earlier ones."""
        model, dependent = self.model, self.evidence.dependent
        (centre, sd), (low, high) = self._alone(step, chosen), self.intervals(step, chosen)
        found = centre + sd * generator.standard_normal(centre.shape)
        is_enumerated = np.array([window.column in model.enumerated for window in model.windows])[model.window_of]
        cut = self.cases.bounded[chosen] & ~model.dependent & ~is_enumerated
        below, above = ((end[cut] - centre[cut]) / sd[cut] for end in (low, high))
        found[cut] = centre[cut] + sd[cut] * truncated_normal(below, above, generator)
        if dependent is None or step.posterior is None:
            return found
        batch_of, place, _ = self._lookup
        for at, (batch, posterior) in enumerate(zip(dependent.batches, step.posterior.batches, strict=True)):
            if not len(in_batch := np.flatnonzero(batch_of[chosen] == at)):
                continue
            index = place[chosen[in_batch]]
            mean = posterior.mean[index]
            covariance = posterior.covariance[index if batch.pattern is None else batch.pattern[index]]
            low, high = (end[index] for end in dependent.intervals(at, step.values.cuts))
            for slot in range(mean.shape[1]):
                variance = np.maximum(covariance[:, slot, slot], 1e-20)
                if slot < len(batch.counts):
                    sites = posterior.site_precision[index, slot], posterior.site_shift[index, slot]
                    middle, scale = cavity(mean[:, slot], variance, *sites)
                    below, above = ((end[:, slot] - middle) / scale for end in (low, high))
                    value = middle + scale * truncated_normal(below, above, generator)
                else:
                    value = mean[:, slot] + np.sqrt(variance) * generator.standard_normal(len(in_batch))
                rest = slice(slot + 1, None)
                slopes = covariance[:, slot, rest] / variance[:, None]
                mean[:, rest] += slopes * (value - mean[:, slot])[:, None]
                covariance[:, rest, rest] -= slopes[:, :, None] * covariance[:, None, slot, rest]
                mean[:, slot] = value
            case, slot_of = np.nonzero(batch.slots[index] < dependent.size)
            found[in_batch[case], dependent.variables[batch.slots[index[case], slot_of]]] = mean[case, slot_of]
        return found

    def _shown(self, variables: Floats, step: Expectation) -> Floats:
        """(cases, windows): what the windows show of these normal variables."""
        model, shown = self.model, []
        for at, window in enumerate(model.windows):
            behind = variables[:, model.first[at] : model.first[at + 1]]
            outcome = np.zeros(len(behind), dtype=int)
            if window.outcome_count and window.ordered:
                outcome = np.searchsorted(step.values.cuts[model.cut_points(at)], behind[:, 0])
            elif window.outcome_count:
                outcome = np.argmax(np.column_stack([behind > 0, np.ones(len(behind))]), axis=1)
            values = window.outcome_values[outcome]
            shown.append(
                values if window.score is None else np.where(np.isnan(values), window.amount(behind[:, -1]), values)
            )
        return np.array(shown).T


def _ordered(centre: Floats, sd: Floats, cuts: Floats) -> Floats:
    """The log probability of each interval of the first variable, (cases, outcomes)."""
    ends = (np.concatenate([[-np.inf], cuts, [np.inf]]) - centre[:, :1]) / sd[:, :1]
    return log_mass(ends[:, :-1], ends[:, 1:])


def _sequential(means: Floats, correlations: Floats) -> Floats:
    """The log probability that each variable is the first to be positive, or that none is, (cases, variables + 1).

    After each step the later variables are taken to be normal again (Mendell and Elston, 1974).
    """
    means, logs, so_far = means.copy(), [], np.zeros(len(means))
    for at in range(means.shape[1]):
        sd = np.sqrt(correlations[:, at, at])
        edge, endless = -means[:, at] / sd, np.full(len(sd), np.inf)
        logs.append(so_far + log_mass(edge, endless))
        negative, rest = interval_moments(-endless, edge), slice(at + 1, None)
        so_far = so_far + negative.log_mass
        slopes = correlations[:, at, rest] / sd[:, None]
        means[:, rest] += slopes * negative.mean[:, None]
        correlations[:, rest, rest] -= slopes[:, :, None] * slopes[:, None] * (1 - negative.variance)[:, None, None]
    return np.array([*logs, so_far]).T
