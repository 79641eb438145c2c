"""The conditional distribution, summarised."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from emdsl.conditioning.latent import LatentNormal, Transform
from emdsl.conditioning.lone_totals import lone_total_marginals
from emdsl.conditioning.propagation import CELLS_AT_ONCE, NotSettled, Propagation
from emdsl.conditioning.tilted import Marginals
from emdsl.inference.estimates import CellEstimates
from emdsl.inference.hessian import t_quantile
from emdsl.ir.system import Cells, Constraints
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.numerics.raking import rake
from emdsl.settings import Clock

QUANTILE_NODES = 56
MANY_CELLS = 1_000


def tolerance_for(cells: Cells) -> float:
    """In standard deviations. A small problem can afford the digits that let two routes to it agree."""
    return 1e-7 if len(cells) < MANY_CELLS else 3e-3


class Conditioned:
    """The cells given the constraints, once `state` has settled."""

    def __init__(self, state: Propagation) -> None:
        self.state, self.count = state, state.count
        self.undetermined: Mask = state.undetermined[: self.count]
        self.latent_mean: Floats = state.latent_mean  # (cells + effects,)
        self._lone: dict[tuple[float, ...], tuple[Ints, Marginals] | None] = {}

    def marginals(self, probabilities: Floats) -> Marginals:
        state, count = self.state, self.count
        mean, variance, latent_variance = state.model.y[:count].copy(), np.zeros(count), np.zeros(count)
        quantiles = np.tile(self.latent_mean[:count], (len(probabilities), 1))
        varying = np.flatnonzero(~state.determined()[:count])
        for cells in np.array_split(varying, -(-len(varying) // CELLS_AT_ONCE)) if len(varying) else ():
            with np.errstate(all="ignore"):
                tilted = state.tilted(cells, QUANTILE_NODES)
            mean[cells], variance[cells], latent_variance[cells] = tilted.y, tilted.variance, tilted.latent_variance
            quantiles[:, cells] = state.centre[cells] + tilted.quantiles(probabilities)
        found = Marginals(mean, variance, latent_variance, quantiles)
        if (lone := self._lone_totals(tuple(probabilities))) is not None:
            for name, values in vars(lone[1]).items():
                getattr(found, name)[..., lone[0]] = values
        return found

    def _lone_totals(self, probabilities: tuple[float, ...]) -> tuple[Ints, Marginals] | None:
        if probabilities not in self._lone:
            with np.errstate(all="ignore"):
                self._lone[probabilities] = lone_total_marginals(self.state, np.array(probabilities))
        return self._lone[probabilities]

    @cached_property
    def mean(self) -> Floats:
        """(cells,), on the data's scale. These meet every bound and constraint."""
        state, cells, rows = self.state, self.state.cells, self.state.constraints
        y = state.model.y.copy()
        in_rows = np.bincount(state.matrix.indices, minlength=len(y)) > 0
        if len(alone := np.flatnonzero(~in_rows & ~state.determined())):
            with np.errstate(all="ignore"):
                y[alone] = state.tilted(alone).y
        if (lone := self._lone_totals((0.025, 0.5, 0.975))) is not None:
            y[lone[0]] = lone[1].mean
        for _ in range(20 if rows.function.products else 1):
            wanted = rows.lower.copy()
            wanted[state.loose] = y[self.count :]
            y += state.model.respond(shortfall=wanted - rows.function.value(y[: self.count]))[1] * in_rows
        values = np.clip(y[: self.count], cells.lower, cells.upper)
        if rows.broken(values).any():
            width = np.sqrt(state.model.variance) + 1e-9 * state.sites.slope * state.spread
            raked = rake(state.region, state.y[: self.count], width[: self.count])
            if raked is None or rows.broken(raked).any():
                raise NotSettled("the cells' means do not meet the constraints")
            return raked
        return values

    def response(self, gradients: Floats) -> tuple[Floats, Floats]:
        """How the latent means and the means move, (cells, changes) each, as the log prior's gradient changes so."""
        padded = np.zeros((self.state.model.size, gradients.shape[1]))
        padded[: self.count] = gradients
        x, y = self.state.model.respond(padded)
        return x[: self.count], y[: self.count]

    def estimates(
        self, level: float, as_means: Mask, added: tuple[Floats, Floats] | None = None, df: float | Floats = np.inf
    ) -> CellEstimates:
        """Means for the cells `as_means`, and medians for the others where those meet the constraints.

        `added` is the variance that the parameters' uncertainty adds, on the latent and on the data's scale. With the
        degrees of freedom `df`, it widens each interval about the median.
        """
        state, index = self.state, np.arange(self.count)
        marginals = self.marginals(np.round([(1 - level) / 2, 0.5, (1 + level) / 2], 14))
        added_latent, added_data = np.zeros((2, self.count)) if added is None else added
        varies, (low, middle, high) = marginals.latent_variance > 0, marginals.latent_quantiles
        widening = np.sqrt(1 + added_latent / np.where(varies, marginals.latent_variance, np.inf))
        widening *= t_quantile((1 + level) / 2, np.minimum(df, 1e9)) / t_quantile((1 + level) / 2, 1e9)
        ends = middle + widening * (np.array([low, middle, high]) - middle)
        lower, median, upper = np.clip(state.transform.to_data(index, ends), state.cells.lower, state.cells.upper)

        is_median = state.transform.curved & ~as_means & varies
        if state.constraints.broken(np.where(is_median, median, self.mean)).any():
            is_median &= np.bincount(state.matrix.indices, minlength=self.count)[: self.count] == 0
        value = np.where(is_median, median, self.mean)
        se = np.sqrt(marginals.variance + added_data * varies)
        if len(cells := np.flatnonzero(is_median)):
            se[cells] = self._slope_at(cells, middle[cells]) * np.sqrt(marginals.latent_variance + added_latent)[cells]
        se, lower, upper = np.where(self.undetermined, np.nan, (se, np.minimum(lower, value), np.maximum(upper, value)))
        at_bound = np.zeros(self.count, dtype=bool)
        median = np.where(varies, median, value)
        return CellEstimates(value, se, lower, upper, at_bound, ~varies, self.undetermined, self.mean, median)

    def _slope_at(self, cells: Ints, latent: Floats) -> Floats:
        step = 1e-4 * self.state.spread[cells]
        below, above = self.state.transform.to_data(cells, np.array([latent - step, latent + step]))
        return (above - below) / (2 * step)


def condition(
    latent: LatentNormal,
    cells: Cells,
    constraints: Constraints,
    transform: Transform | None = None,
    start: Floats | None = None,
    clock: Clock | None = None,
) -> Conditioned:
    """The distribution of cells whose latent variables are `latent`, given their bounds and these constraints.

    `transform` is by default each cell's link. `start`, (cells,), is needed for nonlinear constraints, which enter by
    their tangents at the means. Raises NotSettled where the iteration does not converge.
    """
    state = Propagation(latent, cells, constraints, transform, start)
    state.settle(tolerance_for(cells), clock or Clock())
    return Conditioned(state)
