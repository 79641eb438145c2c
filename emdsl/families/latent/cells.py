"""The distribution of a system's cells, under rules that depend on what is filled in.

Each row first gets a case, which settles its conditions and meets the totals over categories; then each either-or
rule gets an alternative. That leaves plain constraints.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.latent.constrained import ConstrainedDraws
from emdsl.families.latent.estimates import Predictive, summarised
from emdsl.families.latent.guards import linear_reach, typical
from emdsl.families.latent.likelihood import Expectation
from emdsl.families.latent.parameters import Estimate
from emdsl.families.latent.prediction import Prediction
from emdsl.family import CellDistribution, Sampler
from emdsl.inference.estimates import CellEstimates, Coefficients
from emdsl.ir.rules import ALWAYS, Guarded, with_rows
from emdsl.ir.system import System
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats, Ints, Mask, from_entries
from emdsl.presolve.reduce import Infeasible, presolve
from emdsl.sampling.categories import Assignment
from emdsl.settings import Settings

TRIALS = 200  # draws that judge the alternatives of an either-or rule
TRIALS_FOR_A_DRAW = 12


@dataclass(frozen=True)
class Reduced:
    """A system with more known than its parent: `values`, (parent's cells,), is NaN where a cell is still unknown."""

    system: System
    values: Floats

    def within(self, inner: Reduced) -> Reduced:
        values = self.values.copy()
        values[self.system.cells.id] = inner.values
        cells = replace(inner.system.cells, id=self.system.cells.id[inner.system.cells.id])
        return Reduced(replace(inner.system, cells=cells), values)

    def spread(self, free: Floats) -> Floats:
        values = self.values.copy()
        values[self.system.cells.id] = free
        return values


def _reduced(system: System, bounds: tuple[Floats, Floats], in_force: Mask | None, left: Mask | None) -> Reduced:
    """With these bounds, the guarded rows `in_force` as constraints, and only those that are `left` still guarded."""
    assert system.rules is not None
    guarded, constraints = system.rules.guarded, system.constraints
    if guarded is not None and in_force is not None:
        constraints = with_rows(constraints, guarded.rows.take(np.flatnonzero(in_force)))
    guarded = guarded.take(np.flatnonzero(left)) if guarded and left is not None and left.any() else None
    cells = replace(system.cells, id=np.arange(len(system.cells)), lower=bounds[0], upper=bounds[1])
    rules = replace(system.rules, guarded=guarded, totals=None)
    try:
        found = presolve(replace(system, cells=cells, constraints=constraints, rules=rules))
    except Infeasible as conflict:
        lines = listing(map(str, np.unique(constraints.lines[conflict.rows if len(conflict.rows) else slice(None)])))
        raise EstimationError(
            f"line {lines}: this cannot hold together with the likeliest way of meeting the rules that depend on "
            "missing cells. Fill in the cells that those rules test, or loosen it with `within`"
        ) from None
    return Reduced(found.system, found.values)


class Options:
    """The cases of each row, grouped by the states of the columns that conditions test."""

    def __init__(self, prediction: Prediction) -> None:
        self.prediction, system, cases = prediction, prediction.system, prediction.cases
        assert system.rules is not None
        self.rules, index = system.rules, prediction.model.index
        self.windows = [index[name] for name in self.rules.states]
        self.values = {name: typical(cases.lower, cases.upper)[:, index[name]] for name in self.rules.states}
        keys = np.column_stack([cases.row, *(self.rules.states[name].of(self.values[name]) for name in self.values)])
        _, self.first, self.of_case = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.row = cases.row[self.first]
        self.assignment = self._assignment() if self.rules.totals else None

    def _truth(self, conditions: Ints, options: Ints) -> Mask:
        case = self.first[options]
        values = {name: column[case] for name, column in self.values.items()}
        return self.rules.each_holds(conditions, self.prediction.cases.position[case], values)

    def _known_truth(self, conditions: Ints, positions: Ints) -> Mask:
        """For rows whose tested cells the constraints have all fixed."""
        values = {name: self.prediction.system.columns[name].values[positions] for name in self.values}
        return self.rules.each_holds(conditions, positions, values)

    def _assignment(self) -> Assignment:
        totals = self.rules.totals
        assert totals is not None
        position = self.prediction.cases.position[self.first]
        first, stop = (np.searchsorted(position, totals.position, side=side) for side in ("left", "right"))
        entry = np.repeat(np.arange(len(first)), stop - first)
        option = np.arange(len(entry)) + np.repeat(stop - np.cumsum(stop - first), stop - first)
        truth = self._truth(totals.condition[entry], option).astype(float)
        matrix = totals.weights @ from_entries(truth, entry, option, (len(first), len(position)))
        matrix.eliminate_zeros()
        known = totals.weights @ ((first == stop) & self._known_truth(totals.condition, totals.position)).astype(float)
        return Assignment(replace(totals, lower=totals.lower - known, upper=totals.upper - known), self.row, matrix)

    def shares_given_totals(self, shares: Floats) -> Floats:
        if self.assignment is None:
            return shares
        prior = np.bincount(self.of_case, shares + 1e-300).astype(float)
        return (shares + 1e-300) * (self.assignment.probabilities(prior) / prior)[self.of_case]

    def choose(self, shares: Floats, settings: Settings, generator: np.random.Generator | None) -> Ints:
        """(rows,): each one's likeliest option, or with a generator a draw."""
        prior = np.bincount(self.of_case, shares).astype(float)
        if self.assignment is not None:
            return self.assignment.choose(prior, settings.clock, generator)
        logs = np.log(prior + 1e-300) + (0.0 if generator is None else generator.gumbel(size=len(prior)))
        return np.lexsort((-logs, self.row))[np.flatnonzero(np.diff(self.row, prepend=-1))]

    def settled(self, chosen: Ints) -> Reduced:
        """The system in which each row has its chosen option."""
        prediction, system = self.prediction, self.prediction.system
        lower, upper = system.cells.lower.copy(), system.cells.upper.copy()
        undecided = {name: np.zeros(len(system.table_rows), dtype=bool) for name in self.values}
        for condition in self.rules.conditions:
            for name in condition.columns:
                undecided[name][condition.undecided] = True
        for (name, states), window in zip(self.rules.states.items(), self.windows, strict=True):
            rows = np.flatnonzero((prediction.cells[:, window] >= 0) & undecided[name][prediction.positions])
            cells, state = prediction.cells[rows, window], states.of(self.values[name][self.first[chosen[rows]]])
            lower[cells] = np.maximum(lower[cells], states.lower[state])
            upper[cells] = np.maximum(np.minimum(upper[cells], states.upper[state]), lower[cells])
        if (guarded := self.rules.guarded) is None:
            return _reduced(system, (lower, upper), None, None)
        true = self._known_truth(guarded.condition, guarded.rows.place)
        open_rows = np.isin(guarded.rows.place, prediction.positions)
        row = np.searchsorted(prediction.positions, guarded.rows.place[open_rows])
        true[open_rows] = self._truth(guarded.condition[open_rows], chosen[row])
        plain = guarded.choice == ALWAYS
        return _reduced(system, (lower, upper), true & plain, true & ~plain)


class Alternatives:
    """The either-or rules of a system whose conditions are settled."""

    def __init__(self, system: System, guarded: Guarded) -> None:
        self.system, self.guarded, rows = system, guarded, guarded.rows
        pairs, self.of_row = np.unique(
            np.column_stack([guarded.choice, guarded.alternative]), return_inverse=True, axis=0
        )
        self.choice = np.unique(pairs[:, 0], return_inverse=True)[1]  # (alternatives,)
        self.starts = np.flatnonzero(np.diff(self.choice, prepend=-1))
        least, most = linear_reach(rows, system.cells.lower, system.cells.upper)
        unreachable = (least > rows.upper + rows.tolerance) | (most < rows.lower - rows.tolerance)
        self.impossible = np.bincount(self.of_row, unreachable, len(pairs)) > 0

    def misses(self, values: Floats) -> Floats:
        """(alternatives,): how far these cells are from meeting each, relative to the size of its terms; 0 if met."""
        rows = self.guarded.rows
        with np.errstate(invalid="ignore"):
            relative = np.nan_to_num(
                rows.violation(values) / (abs(rows.function.jacobian(values)).sum(axis=1) + 1e-300)
            )
        distances = np.bincount(self.of_row, np.where(rows.broken(values), relative + 1e-300, 0.0))
        return np.where(self.impossible, np.inf, np.minimum(distances, 1e300))

    def any_met(self, misses: Floats) -> Mask:
        return np.minimum.reduceat(misses, self.starts, axis=-1) == 0

    def imposing(self, *ranks: Floats) -> Reduced:
        """With each rule's first alternative by these keys, of which the last counts most."""
        best = np.lexsort((*ranks, self.impossible, self.choice))[self.starts]
        cells = self.system.cells
        return _reduced(self.system, (cells.lower, cells.upper), np.isin(self.of_row, best), None)


class LatentCells(CellDistribution):
    reason = "the likelihood is maximised by EM and quasi-Newton steps"

    def __init__(
        self,
        system: System,
        estimate: Estimate,
        settings: Settings,
        sampling: Callable[[], LatentSampler] | None = None,
    ) -> None:
        self.system, self.estimate, self.settings, self._sampling = system, estimate, settings, sampling

    def estimates(self, level: float) -> CellEstimates:
        system, settings = self.system, self.settings
        if not len(system.cells):
            return CellEstimates.bare(np.zeros(0))
        whole = Predictive(system, self.estimate, settings)
        self.notices = sampled_notices(whole.prediction)
        if system.rules is None:
            return whole.estimates(level)
        options = Options(whole.prediction)
        reduced = options.settled(options.choose(whole.shares, settings, None))
        whole.shares = options.shares_given_totals(whole.shares)
        overall = whole.separately(level)
        unsure = np.bincount(options.row)[whole.prediction.row_of_cell] > 1 if len(options.row) else False
        unsure = unsure & (whole.prediction.row_of_cell >= 0)
        if reduced.system.rules is not None and reduced.system.rules.guarded is not None:
            inner, simulated = self._likeliest_alternatives(reduced.system, level)
            known = reduced.system.cells.id[~np.isnan(simulated.se)]
            for name in ("se", "lower", "upper"):
                getattr(overall, name)[known[~unsure[known]]] = getattr(simulated, name)[~np.isnan(simulated.se)][
                    ~unsure[known]
                ]
            unsure[known], reduced = True, reduced.within(inner)
        free = reduced.system.cells.id
        inside = Predictive(reduced.system, self.estimate, settings).estimates(level) if len(free) else None
        found = CellEstimates.bare(reduced.values.copy())
        found.se[:], found.lower[:], found.upper[:], found.deduced[:] = 0.0, found.value, found.value, True
        for name in ("value", "se", "lower", "upper", "deduced", "undetermined") if inside else ():
            getattr(found, name)[free] = getattr(inside, name)
        # A value must suit the choices made for its row, but its error has to allow for the other choices too.
        for name in ("se", "lower", "upper"):
            getattr(found, name)[unsure] = getattr(overall, name)[unsure]
        found.deduced[unsure] = False
        return replace(found, probabilities=overall.probabilities)

    def _likeliest_alternatives(self, system: System, level: float) -> tuple[Reduced, CellEstimates]:
        """Also the cells of those rules as the trials that met them show them; NaN where too few did."""
        assert system.rules is not None and system.rules.guarded is not None
        guarded, generator = system.rules.guarded, np.random.default_rng(0)
        rules, prediction = Alternatives(system, guarded), Prediction(system, self.estimate.model)
        draws, step = ConstrainedDraws(prediction), prediction.expect(self.estimate.theta)
        trials = np.array([draws.approximate(step, generator) for _ in range(TRIALS)])
        misses = np.array(list(map(rules.misses, trials)))
        in_rule = from_entries(
            np.ones(len(guarded.rows)), rules.choice[rules.of_row], np.arange(len(guarded.rows)),
            (len(rules.starts), len(guarded.rows)),
        ) @ guarded.rows.function.pattern()  # fmt: skip
        usable = (~rules.any_met(misses)).astype(float) @ in_rule == 0
        # Each cell's usable trials, repeated to fill a full column.
        counts, order = usable.sum(axis=0), np.argsort(~usable, axis=0, kind="stable")
        repeated = np.take_along_axis(order, np.arange(TRIALS)[:, None] % np.maximum(counts, 1), axis=0)
        simulated = summarised(system, np.take_along_axis(trials, repeated, axis=0), level)
        simulated.se[(counts < TRIALS / 10) | (in_rule.sum(axis=0) == 0)] = np.nan
        return rules.imposing(np.median(misses, axis=0), -(misses == 0).sum(axis=0)), simulated

    def sampler(self, settings: Settings) -> Sampler:
        return super().sampler(settings) if self._sampling is None else self._sampling()


@dataclass(frozen=True)
class Draw:
    theta: Floats
    values: Floats


class LatentSampler(Sampler):
    """Independent draws: the parameters from the normal approximation to their posterior, then the cells."""

    def __init__(
        self, system: System, estimate: Estimate, root: Floats, named: Callable[[Floats], Coefficients] | None
    ) -> None:
        self.system, self.model, self.root, self.named = system, estimate.model, root, named
        self.centre = estimate.theta.copy()
        self.centre[self.model.log_variances] += np.log(estimate.inflation[self.model.has_variance])
        self.prediction = Prediction(system, self.model)
        self.step = self.prediction.expect(estimate.theta)
        self.draws = ConstrainedDraws(self.prediction)
        self.notices = sampled_notices(self.prediction)
        if system.rules or len(system.constraints):
            self.usual_draws = 400
        unreached = ~self.draws.modelled & (self.draws.pattern.sum(axis=0) == 0)
        if len(loose := np.flatnonzero(unreached & (system.cells.lower < system.cells.upper))) and not system.rules:
            names = listing(map(system.cell_name, loose), len(loose))
            raise EstimationError(f"no equation reaches {names}, so there is no distribution to draw from")

    @cached_property
    def options(self) -> Options:
        return Options(self.prediction)

    def chain(self, generator: np.random.Generator, settings: Settings) -> Iterator[Draw]:
        while True:
            settings.clock.remaining()
            theta = self.centre + self.root @ generator.standard_normal(len(self.centre))
            yield Draw(theta, self._cells(self.prediction.expect(theta, self.step), generator, settings))

    def _cells(self, step: Expectation, generator: np.random.Generator, settings: Settings) -> Floats:
        if self.system.rules is None:
            return self.draws.draw(step, generator, settings)
        reduced = self.options.settled(self.options.choose(step.shares, settings, generator))
        if reduced.system.rules is not None and (guarded := reduced.system.rules.guarded) is not None:
            rules, prediction = Alternatives(reduced.system, guarded), Prediction(reduced.system, self.model)
            draws, at_theta = ConstrainedDraws(prediction), prediction.expect(step.theta)
            # Each rule takes an alternative that its first successful trial meets, or else the nearest one.
            misses = rules.misses(draws.approximate(at_theta, generator))
            for _ in range(TRIALS_FOR_A_DRAW):
                if (met := rules.any_met(misses)).all():
                    break
                again = rules.misses(draws.approximate(at_theta, generator))
                misses = np.where((~met & rules.any_met(again))[rules.choice], again, misses)
            reduced = reduced.within(rules.imposing(generator.random(len(misses)), misses))
        if not len(reduced.system.cells):
            return reduced.values
        prediction = Prediction(reduced.system, self.model)
        return reduced.spread(ConstrainedDraws(prediction).draw(prediction.expect(step.theta), generator, settings))

    def cells(self, state: Draw, settings: Settings) -> Floats:
        return state.values

    def coefficients(self, state: Draw) -> Coefficients:
        return {} if self.named is None else self.named(state.theta)


def sampled_notices(prediction: Prediction) -> list[Notice]:
    if not prediction.cases.sampled:
        return []
    message = (
        f"line {prediction.system.equations[0].line}: some rows miss so many categorical predictors that only a "
        "sample of their combinations was tried. Name those factors on the left of one joint equation instead"
    )
    return [Notice("sampled_levels", message)]
