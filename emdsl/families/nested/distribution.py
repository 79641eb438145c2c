"""The cells of a table of totals, given its published cells and the variances."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtr

from emdsl.conditioning import Conditioned, asked_as_means, cells_in_means
from emdsl.conditioning.propagation import ROUNDS
from emdsl.families.nested.model import NestedModel
from emdsl.family import CellDistribution, Sampler
from emdsl.inference.estimates import CellEstimates
from emdsl.inference.hessian import t_quantile
from emdsl.ir.transforms import to_data
from emdsl.presolve.linear import implied_ranges, polytope
from emdsl.settings import Settings

if TYPE_CHECKING:
    from emdsl.families.nested.fit import NestedFit

FAR = 100.0  # standard errors, beyond which an upper limit is as good as none


class NestedDistribution(CellDistribution):
    """`conditioned` is of the model's merged cells. `fit` is None where the parameters came from a saved fit."""

    reason = "cells and variances were found by expectation propagation"

    def __init__(
        self, model: NestedModel, conditioned: Conditioned, df: float, settings: Settings, fit: NestedFit | None = None
    ) -> None:
        self.model, self.conditioned, self.df, self.settings, self.fit = model, conditioned, df, settings, fit

    def estimates(self, level: float) -> CellEstimates:
        model, group = self.model, self.model.merged.group
        medians = to_data(model.reduced.cells.link, self.conditioned.latent_mean[: model.count])
        # Before the merging, since a cell that only its own total holds is still in a total.
        as_means = cells_in_means(model.system, self.settings.point, model.expanded(medians))
        as_means |= asked_as_means(model.system, self.settings)
        found = self.conditioned.estimates(level, as_means[model.merged.leader], df=self.df)
        found = self._with_skewed_totals(found, level)
        merged: dict[str, Any] = {
            name: values[group] for name, values in vars(found).items() if isinstance(values, np.ndarray)
        }
        for name in merged.keys() & {"value", "lower", "upper", "mean", "median"}:
            merged[name] += model.merged.shift
        found = replace(found, **merged)
        # The quantiles of a rounded value are its rounded quantiles.
        lower, upper = np.where(
            model.system.cells.integer, np.round([found.lower, found.upper]), (found.lower, found.upper)
        )
        return replace(found, lower=lower + 0.0, upper=upper + 0.0)

    def _with_skewed_totals(self, found: CellEstimates, level: float) -> CellEstimates:
        """A missing total gets the beta distribution on its range that has its mean and variance, or else the gamma."""
        cells, rows = self.model.reduced.cells, self.model.reduced.constraints
        least, most = implied_ranges(polytope(rows, cells.lower, cells.upper), ROUNDS)
        tail = ndtr(-t_quantile((1 + level) / 2, self.df))
        shares, above, width = np.array([[tail], [0.5], [1 - tail]]), found.value - least, most - least
        with np.errstate(all="ignore"):
            size = np.maximum(above * (width - above) / found.se**2 - 1, 1.0)
            usable = (cells.link == 0) & np.isfinite(least) & (above > 0) & (above < width) & (found.se > 0)
            closed = np.flatnonzero(usable & (width - above < FAR * found.se))
            one_sided = np.setdiff1d(np.flatnonzero(usable), closed)
            first, shape = (size * above / width)[closed], (above / found.se)[one_sided] ** 2
        ends = np.array([found.lower, found.median, found.upper])
        ends[:, closed] = least[closed] + width[closed] * betaincinv(first, size[closed] - first, shares)
        ends[:, one_sided] = least[one_sided] + above[one_sided] * gammaincinv(shape, shares) / shape
        lower, upper = np.minimum(ends[0], found.value), np.maximum(ends[2], found.value)
        return replace(found, lower=lower, median=ends[1], upper=upper)

    def sampler(self, settings: Settings) -> Sampler:
        from emdsl.families.nested.sampler import NestedSampler

        return super().sampler(settings) if self.fit is None else NestedSampler(self.fit, self.conditioned)
