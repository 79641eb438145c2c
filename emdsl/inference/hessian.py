"""Standard errors, degrees of freedom, intervals and flags from the Gauss-Newton Hessian, for every backend.

Cov = s^2 Z (Z'J'JZ)^-1 Z' is the leading block of the inverse KKT matrix, and rank(JZ) follows from its inertia.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from emdsl.compile.scaling import CellScale
from emdsl.inference.estimates import CellEstimates
from emdsl.ir.problem import Problem
from emdsl.ir.system import Cells
from emdsl.ir.transforms import data_moments, data_slope, to_data, to_working
from emdsl.numerics.arrays import Floats, Mask
from emdsl.optimise.kkt import Kkt
from emdsl.optimise.verify import Optimum


@dataclass(frozen=True)
class Spread:
    """Cells with their variances on the link scale. NaN marks a cell that is undetermined."""

    value: Floats
    variance: Floats
    at_bound: Mask
    # Where inequalities leave a cell no variance: its estimate and variance without them.
    free_centre: Floats
    free_variance: Floats

    @staticmethod
    def unbounded(value: Floats, working: Floats, variance: Floats) -> Spread:
        return Spread(value, variance, np.zeros(len(value), dtype=bool), working, variance)

    def plus(self, variance: Floats) -> Spread:
        """With more variance, except where the constraints hold the cell still."""
        return replace(
            self,
            variance=np.where(self.variance == 0, 0.0, self.variance + variance),
            free_variance=np.where(self.free_variance == 0, 0.0, self.free_variance + variance),
        )


def degrees_of_freedom(problem: Problem, optimum: Optimum) -> int:
    return problem.residual_count - (optimum.kkt.factor.positive - optimum.kkt.factor.negative)


def cell_spread(problem: Problem, optimum: Optimum, scale: CellScale, cells: Cells) -> Spread:
    """Variances for an error variance of one unit of the objective."""
    count, x, kkt = problem.cell_count, optimum.x, optimum.kkt
    selectors = sparse.eye_array(count, problem.size, format="csr")
    variance = kkt.variances(selectors)
    sides = optimum.sides[:count]
    value = np.clip(scale.to_data(x), cells.lower, cells.upper)
    value = np.where(sides < 0, cells.lower, np.where(sides > 0, cells.upper, value))

    centre, free_variance = x[:count].copy(), variance.copy()
    held = np.flatnonzero(variance == 0)
    if len(held) and optimum.sides[~kkt.local.is_equality].any():
        released = Kkt(kkt.local, kkt.hessian, optimum.sides * kkt.local.is_equality)
        centre[held] = (kkt.local.x + released.step().direction)[held]
        free_variance[held] = np.nan_to_num(released.variances(selectors[held]), nan=np.inf)
    squares = scale.spread**2
    return Spread(value, variance * squares, sides != 0, scale.working(centre), free_variance * squares)


def t_quantile(probability: float | Floats, df: float | Floats) -> Floats:
    from scipy.special import stdtrit

    if np.ndim(df) and not np.ndim(probability):
        # A column's cells come together and share their df, and each quantile takes a search.
        df = np.asarray(df)
        starts = np.flatnonzero(np.diff(df, prepend=-1.0) != 0)
        distinct, which = np.unique(df[starts], return_inverse=True)
        return np.repeat(stdtrit(distinct, probability)[which], np.diff(starts, append=len(df)))
    return stdtrit(df, probability)


def summarise(
    spread: Spread,
    cells: Cells,
    error_variance: float | Floats,
    df: float | Floats,
    level: float,
    point: str = "median",
) -> CellEstimates:
    """t intervals on the link scale, carried to the data's scale. `error_variance` is NaN at df 0."""
    working = to_working(cells.link, spread.value)
    se = np.sqrt(spread.variance * error_variance)
    half = t_quantile((1 + level) / 2, df) * se
    lower, upper = working - half, working + half

    deduced = (spread.variance == 0) & (spread.free_variance == 0)
    if len(held := np.flatnonzero((se == 0) & (spread.free_variance > 0))):
        with np.errstate(invalid="ignore"):
            free_se = np.sqrt(spread.free_variance * error_variance)[held]
        gap = working[held] - spread.free_centre[held]
        reach = _truncated_reach(np.abs(gap), free_se, np.broadcast_to(df, len(se))[held], level)
        lower[held] = working[held] - np.where(gap <= 0, reach, 0.0)
        upper[held] = working[held] + np.where(gap >= 0, reach, 0.0)
    value, mean = spread.value, None
    if cells.link.any():
        mean, deviation = data_moments(cells.link, working, se)
        mean = np.where(se > 0, mean, value)
        se, lower, upper = se * data_slope(cells.link, working), to_data(cells.link, lower), to_data(cells.link, upper)
        if point == "mean":
            value, se = mean, np.where(se > 0, deviation, se)
    se[deduced], lower[deduced], upper[deduced] = 0.0, spread.value[deduced], spread.value[deduced]
    return CellEstimates(
        value=value,
        se=se,
        lower=lower,
        upper=upper,
        at_bound=spread.at_bound | ((spread.variance == 0) & (spread.free_variance > 0)),
        deduced=deduced,
        undetermined=np.isnan(spread.variance),
        mean=mean,
        median=None if value is spread.value else spread.value,
    )


def _truncated_reach(gap: Floats, se: Floats, df: Floats, level: float) -> Floats:
    """How far past its bound a t distribution, centred `gap` outside and cut at the bound, has `level` of its mass.

    Cutting the ordinary interval instead would leave nothing of it when the bound presses hard.
    """
    from scipy.special import stdtr

    with np.errstate(all="ignore"):
        tail = (1 - level) * stdtr(df, -gap / se)
        exact = -t_quantile(np.maximum(tail, 1e-100), df) * se - gap
        far = -np.log1p(-level) * (df * se**2 + gap**2) / ((df + 1) * gap)  # the tail's own rate of decay
        return np.where(se == 0, 0.0, np.where(tail > 1e-100, exact, far))
