"""Data augmentation (Tanner and Wong, 1987): draw the parameters given the cells, then the cells given the parameters.

The prior is Jeffreys'. A constraint counts as knowledge about the missing cells, so it informs the parameters too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from emdsl.compile.lower import Lowered, lower
from emdsl.errors import EstimationError, UsageError
from emdsl.families.least_squares.fit import check_something_is_observed, coefficients_by_name, quickly
from emdsl.families.normal.completion import complete
from emdsl.families.normal.estep import Expectation, Known
from emdsl.families.normal.fit import estimate, implicit_notice
from emdsl.families.normal.model import Collapse, Statistics
from emdsl.families.normal.structure import NotNormal, is_single_regression
from emdsl.families.normal.summary import named_coefficients
from emdsl.inference.estimates import Coefficients
from emdsl.inference.hessian import cell_spread, degrees_of_freedom
from emdsl.ir.system import HELPER, System
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import NO_INDEX, Floats, Mask, Sparse, reciprocal, scaled
from emdsl.numerics.factor import Factor
from emdsl.optimise.kkt import Local
from emdsl.optimise.projection import nearest
from emdsl.optimise.search import Search
from emdsl.parallel import for_workers
from emdsl.sampling.walk import Conditional, Walk
from emdsl.settings import Settings

FORGOTTEN = 0.02  # how much of its start a chain may remember
MOST_STEPS = 1_000
STEPS_UNDER_CONSTRAINTS = 30


@dataclass(frozen=True)
class State:
    values: Floats  # the cells, on the data's scale
    parameters: Any
    given: Conditional


class Posterior(ABC):
    system: System
    walk: Walk
    rate: float  # the share of its last position that a step remembers
    notices: list[Notice]

    @abstractmethod
    def first_parameters(self, generator: np.random.Generator) -> Any:
        """A draw from the normal approximation to the posterior."""

    @abstractmethod
    def next_parameters(self, values: Floats, generator: np.random.Generator) -> Any: ...

    @abstractmethod
    def conditional(self, parameters: Any) -> Conditional: ...

    @abstractmethod
    def coefficients(self, parameters: Any) -> Coefficients: ...

    @property
    def steps(self) -> int:
        """How long a chain runs before its state counts as a draw."""
        needed = np.ceil(np.log(FORGOTTEN) / np.log(np.clip(self.rate, 1e-9, 1 - 1e-9)))
        return int(min(needed + (0 if self.walk.is_free else STEPS_UNDER_CONSTRAINTS), MOST_STEPS))

    def chain(self, generator: np.random.Generator, settings: Settings) -> Iterator[State]:
        values, parameters = self.walk.start, self.first_parameters(generator)
        while True:
            settings.clock.remaining()
            given = self.conditional(parameters)
            values = self.walk.step(values, given, generator)
            yield State(values, parameters, given)
            parameters = self.next_parameters(values, generator)

    def completed(self, state: State, settings: Settings) -> Floats:
        """The state's cells, on any curved equality that the chain left out."""
        if not self.walk.needs_projection:
            return state.values
        system, cells = self.walk.system, self.walk.system.cells
        working, precision = to_working(cells.link, state.values), state.given.precision()
        _, optimum, scale = quickly(lambda own: nearest(system, working, precision, own), for_workers(settings))
        return np.clip(scale.to_data(optimum.x), cells.lower, cells.upper)

    def _refuse_undetermined(self, undetermined: Mask) -> None:
        if len(cells := np.flatnonzero(undetermined & (self.system.cells.variable != HELPER))):
            names = listing(map(self.system.cell_name, cells), len(cells))
            raise EstimationError(f"the data do not determine {names}, so there is no distribution to draw from")


def posterior_of(system: System, settings: Settings) -> Posterior:
    """Least squares with missing predictors has no likelihood, so it borrows that of `method em`."""
    check_something_is_observed(system)
    found: Posterior
    if (settings.method == "ancova" or is_single_regression(system)) and not (
        lowered := lower(system)
    ).problem.residuals.products:
        found = RegressionPosterior(lowered, settings)
    else:
        try:
            found = JointPosterior(system, settings)
        except NotNormal as error:
            raise UsageError(f"drawing needs the normal model of `method em`. {error}") from None
    if found.walk.needs_projection:
        line = found.walk.system.constraints.lines[found.walk.curved_rows].min()
        message = f"line {line}: draws are projected onto nonlinear equalities, so their spread is approximate"
        found.notices.append(Notice("approximate_draws", message))
    if found.steps == MOST_STEPS:
        message = f"the data hold so little information on some parameter that {MOST_STEPS:,} steps may be too few"
        found.notices.append(Notice("slow_mixing", message))
    return found


class RegressionPosterior(Posterior):
    """Complete predictors, and one error variance. The parameters are the problem's unknowns and that variance."""

    def __init__(self, lowered: Lowered, settings: Settings) -> None:
        self.lowered, self.system, self.notices = lowered, lowered.system, []
        problem, system, scale = lowered.problem, lowered.system, lowered.scale
        optimum = quickly(lambda own: Search(problem, system, scale, own).run(thorough=False), settings)
        spread = cell_spread(problem, optimum, scale, system.cells)
        self._refuse_undetermined(np.isnan(spread.variance))
        self.optimum, self.df, self.count = optimum, degrees_of_freedom(problem, optimum), problem.cell_count
        if self.df <= 0:
            line = system.equations[0].line
            raise EstimationError(f"line {line}: no degrees of freedom are left, so there is no variance to draw from")
        self.hessian = Local(problem, optimum.x).gauss_newton.tocsr()
        self.whole = Factor(self.hessian, leading=self.count)
        self.inner = Factor(self.hessian[self.count :][:, self.count :])
        self.weights = self.hessian.diagonal()[: self.count] / scale.spread**2  # a cell's precision, times the variance
        self.softness = reciprocal(self.weights, 0.0)

        rows, plain = system.constraints, (self.weights > 0) & (system.cells.link == 0)
        self.equalities = rows.take(proposed := rows.linear_equalities_among(plain))
        self.reach = scaled(self.equalities.function.linear, columns=self.softness).T.tocsr()
        self.totals = Factor((self.equalities.function.linear @ self.reach).tocsr())
        typical = self.conditional((optimum.x, optimum.objective / self.df))
        self.walk = Walk(system, proposed, spread.value, typical.mean, typical.precision)
        self.rate = 0.0 if self.walk.is_free else 0.8

    def first_parameters(self, generator: np.random.Generator) -> tuple[Floats, float]:
        variance = self.optimum.objective / generator.chisquare(self.df)
        move = self.optimum.kkt.respond(self.hessian @ self.whole.draw(generator))[0]
        return self.optimum.x + np.sqrt(variance) * move, variance

    def next_parameters(self, values: Floats, generator: np.random.Generator) -> tuple[Floats, float]:
        if self.walk.is_free:  # the first draw is exact, so no chain is needed
            return self.first_parameters(generator)
        problem, x = self.lowered.problem, self.optimum.x.copy()
        x[: self.count] = np.where(self.weights > 0, self.lowered.scale.from_data(values), 0.0)
        x[self.count :] -= self.inner.solve(self._gradient(x)[self.count :])
        variance = problem.objective(x) / generator.chisquare(max(problem.residual_count - self.inner.positive, 1))
        x[self.count :] += np.sqrt(variance) * self.inner.draw(generator)
        return x, variance

    def _gradient(self, x: Floats) -> Floats:
        return self.optimum.kkt.local.gradient + self.hessian @ (x - self.optimum.kkt.local.x)

    def conditional(self, parameters: tuple[Floats, float]) -> Conditional:
        scale, x, variance = self.lowered.scale, parameters[0], max(parameters[1], 1e-32)
        mean = scale.working(x) - self.softness * self._gradient(x)[: self.count] / scale.spread

        def propose(generator: np.random.Generator) -> Floats:
            cells = mean + np.sqrt(variance * self.softness) * generator.standard_normal(self.count)
            if not len(self.equalities):
                return cells
            return cells + self.reach @ self.totals.solve(self.equalities.lower - self.equalities.function.value(cells))

        return Conditional(mean, partial(_diagonal, self.weights / variance), propose)

    def coefficients(self, parameters: tuple[Floats, float]) -> Coefficients:
        return coefficients_by_name(self.lowered, parameters[0])


def _diagonal(entries: Floats) -> Sparse:
    return sparse.diags_array(entries, format="csr")


class JointPosterior(Posterior):
    """The normal model of `method em`. The parameters are those of its chain of regressions."""

    def __init__(self, system: System, settings: Settings) -> None:
        found = estimate(system, settings.clock)
        maximum, information = found.maximum, found.information
        self.system, self.model, self.theta = system, maximum.chain, maximum.step.theta
        frame, step = self.model.frame, maximum.step
        self.notices = [*implicit_notice(frame.structure), *maximum.notices]
        self.known = Known.of(frame, maximum.constraints)
        self.root = np.zeros((len(self.theta), 0)) if information is None else information.root
        self.rate = 0.9 if information is None else information.rate
        if information is not None:
            self._refuse_undetermined(found.uncertainty.undetermined(information.open_directions, step.variances))
        spread = quickly(lambda own: complete(step, maximum.constraints, own), settings).spread
        self._refuse_undetermined(np.isnan(spread.variance))
        typical = Expectation(self.model, self.theta, None, sums=False)
        self.walk = Walk(
            replace(system, constraints=maximum.constraints),
            NO_INDEX if self.known is None else self.known.rows,
            spread.value,
            self._working(frame.read_cells()),
            typical.cell_precision,
        )

    def _working(self, cells: Floats) -> Floats:
        return self.model.frame.cell_centre + self.model.frame.cell_spread * cells

    def first_parameters(self, generator: np.random.Generator) -> Floats:
        return self.theta + self.root @ generator.standard_normal(self.root.shape[1])

    def next_parameters(self, values: Floats, generator: np.random.Generator) -> Floats:
        frame = self.model.frame
        frame.write_cells((to_working(self.system.cells.link, values) - frame.cell_centre) / frame.cell_spread)
        try:
            return self.model.maximise(Statistics(frame.products(), frame.row_counts), generator)
        except Collapse as collapse:
            name = frame.names[self.model.links[collapse.link].response]
            raise EstimationError(
                f"too few rows observe `{name}` for its posterior to exist; model fewer columns"
            ) from None

    def conditional(self, parameters: Floats) -> Conditional:
        step = Expectation(self.model, parameters, self.known, sums=False)
        means = step.free_means if self.known is not None else self.model.frame.read_cells()

        def propose(generator: np.random.Generator) -> Floats:
            return self._working(step.meet_equalities(means + step.noise(generator)))

        return Conditional(self._working(means), cache(step.cell_precision), propose)

    def coefficients(self, parameters: Floats) -> Coefficients:
        return named_coefficients(self.model, parameters)
