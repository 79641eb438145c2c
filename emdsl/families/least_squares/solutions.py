"""The two ways to solve a least-squares problem: its minimum, or its means where totals hold transformed cells.

Both are in the problem's own units, and their variances are for an error variance of 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.compile.lower import Lowered
from emdsl.compile.scaling import CellScale
from emdsl.conditioning import Conditioned, LatentNormal, NotSettled, Propagation, needs_means
from emdsl.conditioning.linearised import Linearised
from emdsl.conditioning.result import tolerance_for
from emdsl.family import NO_BACKEND
from emdsl.inference.hessian import degrees_of_freedom
from emdsl.ir.problem import Problem
from emdsl.ir.transforms import to_data
from emdsl.numerics.arrays import Floats, Sparse, reciprocal, scaled
from emdsl.numerics.factor import Factor
from emdsl.optimise.kkt import Kkt, Local
from emdsl.optimise.verify import Optimum
from emdsl.settings import Clock

MEANS_REASON = "totals hold transformed cells, whose means come from expectation propagation and not from an optimiser"


@dataclass(frozen=True)
class Minimum:
    problem: Problem
    optimum: Optimum

    @property
    def x(self) -> Floats:
        return self.optimum.x

    @property
    def objective(self) -> float:
        return self.optimum.objective

    @property
    def df(self) -> float:
        return degrees_of_freedom(self.problem, self.optimum)

    def variances(self, functions: Sparse) -> Floats:
        """For linear functions of x, (functions, unknowns)."""
        return self.optimum.kkt.variances(functions)

    def cell_variances(self) -> Floats:
        return self.variances(self._cells)

    def conditional_variances(self) -> Floats:
        """(cells,), if the coefficients were known."""
        return self._given_coefficients.variances(self._cells)

    def respond_given_coefficients(self, gradient: Floats) -> Floats:
        """(cells,): the cells' covariance if the coefficients were known, times a vector."""
        count = self.problem.cell_count
        return self._given_coefficients.respond(np.pad(gradient, (0, self.problem.size - count)))[0][:count]

    @property
    def _cells(self) -> Sparse:
        return sparse.eye_array(self.problem.cell_count, self.problem.size, format="csr")

    @cached_property
    def _given_coefficients(self) -> Kkt:
        kkt, sides = self.optimum.kkt, self.optimum.sides.copy()
        sides[self.problem.cell_count : self.problem.size] = 1
        return Kkt(kkt.local, kkt.hessian, sides)

    def respond(self, gradient: Floats) -> Floats:
        """The covariance of x, times a vector or each column of a matrix."""
        return self.optimum.kkt.respond(gradient)[0]

    def undetermined_directions(self) -> Floats:
        kkt = self.optimum.kkt
        return kkt.null_moves() if kkt.factor.nullity else np.zeros((self.problem.size, 0))


def given_coefficients(local: Local, scale: CellScale, variance: float) -> LatentNormal:
    """The cells' distribution on their link scale, before any constraint, with the coefficients as in `local`."""
    count = local.problem.cell_count
    hessian = local.gauss_newton.tocsr()[:count][:, :count]
    if hessian.nnz == np.count_nonzero(hessian.diagonal()):
        step = local.gradient[:count] * reciprocal(hessian.diagonal(), 0.0)
    else:
        step = Factor(hessian, leading=count).solve(local.gradient[:count])
    unit = 1 / (scale.spread * np.sqrt(variance))
    return LatentNormal(scale.working(local.x[:count] - step), scaled(hessian, unit, unit))


def medians_of(local: Local, scale: CellScale) -> Floats:
    """(cells,), on the data's scale and before any constraint."""
    return to_data(scale.link, given_coefficients(local, scale, 1.0).mean)


class Means:
    """For linear residuals and constraints. The totals inform the coefficients and the variance.

    The coefficients are first integrated out with the cells, under a flat prior. The cells are then conditioned on
    those estimates, as they are on saved ones.
    """

    backend, reason = NO_BACKEND, MEANS_REASON

    def __init__(self, lowered: Lowered, local: Local, predictions: Floats, clock: Clock) -> None:
        self.problem, self.scale, self.count = lowered.problem, lowered.scale, lowered.problem.cell_count
        problem, system = lowered.problem, lowered.system
        self._units = np.append(self.scale.spread, np.ones(problem.size - self.count))
        self._prior = LatentNormal(
            np.append(predictions, problem.folded.centre[self.count :]),
            scaled(local.gauss_newton.tocsr(), 1 / self._units, 1 / self._units),
        )
        spare = problem.folded.count - (problem.size - self.count)
        self.variance = problem.folded.minimum / spare if spare > 0 and problem.folded.minimum > 0 else 1.0
        self._check_variance()
        state, tolerance = (
            Propagation(self._joint_prior(), system.cells, system.constraints),
            tolerance_for(system.cells),
        )
        state.settle(min(1e3 * tolerance, 0.05), clock, self._revised)
        self._estimate(state)
        undetermined = state.undetermined
        state.set_prior(given_coefficients(Local(problem, self.x), self.scale, self.variance))
        state.settle(tolerance, clock)
        state.undetermined = undetermined
        self.cells, self._state = Conditioned(state), state
        self.values, self.medians = self.cells.mean, to_data(self.scale.link, predictions)

    def _check_variance(self) -> None:
        if not self.variance > 1e-12:
            raise NotSettled("the fit is exact")

    def _joint_prior(self) -> LatentNormal:
        return replace(self._prior, precision=self._prior.precision / self.variance)

    def _estimate(self, state: Propagation) -> None:
        """The variance is the RSS at the means over the residual degrees of freedom: a fixed point of REML's EM."""
        centre = np.pad(self.scale.centre, (0, self.problem.size - self.count))
        self.x = np.nan_to_num((state.latent_mean - centre) / self._units)
        self.objective = self.problem.objective(self.x)
        self.df: float = self.problem.residual_count - state.effective_parameters
        self.variance = self.objective / self.df if self.df > 0.5 else np.nan
        self._check_variance()

    def _revised(self, state: Propagation) -> LatentNormal:
        self._estimate(state)
        return self._joint_prior()

    @cached_property
    def _joint(self) -> Linearised:
        return self._state.linearised(self._joint_prior(), with_anchors=False)

    @cached_property
    def _to_joint(self) -> Sparse:
        """(the stand-in's unknowns, x)."""
        return scaled(self._state.placement(self.problem.size), columns=1 / self._units)

    def parameter_variances(self) -> tuple[Floats, Floats]:
        """(cells,): what the coefficients' uncertainty adds, on the link scale and on the data's."""
        joint, given = self._joint, self._state.model
        return (
            np.maximum(joint.latent_variance - given.latent_variance, 0.0)[: self.count],
            np.maximum(joint.variance - given.variance, 0.0)[: self.count],
        )

    def variances(self, functions: Sparse) -> Floats:
        return self._joint.variances_of(sparse.csr_array(functions @ self._to_joint.T)) / self.variance

    def cell_variances(self) -> Floats:
        return self._joint.latent_variance[: self.count] / (self.scale.spread**2 * self.variance)

    def respond_given_coefficients(self, gradient: Floats) -> Floats:
        spread = self.scale.spread
        return self.cells.response((gradient / spread)[:, None])[0][:, 0] / (spread * self.variance)

    def conditional_variances(self) -> Floats:
        return self._state.model.latent_variance[: self.count] / (self.scale.spread**2 * self.variance)

    def respond(self, gradient: Floats) -> Floats:
        return self._to_joint.T @ self._joint.respond(self._to_joint @ gradient)[0] / self.variance

    def undetermined_directions(self) -> Floats:
        if not (joint := self._joint.factor).nullity:
            return np.zeros((self.problem.size, 0))
        factor = joint if isinstance(joint, Factor) else Factor(joint.matrix, joint.scale, leading=self.count)
        vectors = factor.null_vectors()
        return self._to_joint.T @ (vectors * (np.abs(vectors) > 1e-9) * factor.scale[:, None])[: self._joint.size]


def means_if_needed(lowered: Lowered, clock: Clock) -> Means | None:
    """None where no total holds a transformed cell, or the problem is not linear enough for `Means`."""
    problem, system = lowered.problem, lowered.system
    if problem.residuals.products or system.constraints.function.products or not system.equations:
        return None
    if not (system.cells.link.any() and len(system.constraints)):
        return None
    local = Local(problem, np.append(np.zeros(problem.cell_count), problem.folded.centre[problem.cell_count :]))
    predictions = given_coefficients(local, lowered.scale, 1.0).mean
    if not needs_means(system, medians=to_data(system.cells.link, predictions)):
        return None
    try:
        return Means(lowered, local, predictions, clock)
    except NotSettled:
        return None
