"""The cells given the observed cells and the constraints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emdsl.conditioning import Conditioned, LatentNormal, asked_as_means, cells_in_means, condition
from emdsl.families.mixed.evidence import Knowledge, link_means
from emdsl.families.mixed.piles import InnerCells
from emdsl.family import CellDistribution, Sampler
from emdsl.inference.estimates import CellEstimates
from emdsl.inference.hessian import Spread, summarise
from emdsl.ir.system import HELPER, Constraints
from emdsl.ir.transforms import data_slope, to_data
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, scaled
from emdsl.optimise.projection import project
from emdsl.settings import Settings

REACH = 6.0  # standard deviations; an inequality that lies further off changes nothing


@dataclass(frozen=True)
class CellNormal:
    """The scaled cells' normal distribution, given at least the exact equalities."""

    knowledge: Knowledge
    mean: Floats  # (nodes,)
    variance: Floats  # (cells,)
    df: Floats  # (cells,)
    undetermined: Mask
    prior: Callable[[], tuple[Floats, Sparse]]  # the mean and precision of all nodes, before any constraint
    added: Floats | float = 0.0  # (cells,): variance from nodes that both of the above take as known


class MixedDistribution(CellDistribution):
    """`normal` describes the inner cells. `sampler` makes one from their estimates."""

    reason = "cells and effects were found together by sparse elimination"

    def __init__(
        self,
        normal: CellNormal,
        inner: InnerCells,
        settings: Settings,
        sampler: Callable[[Floats], Sampler] | None = None,
    ) -> None:
        self.normal, self.inner, self.settings, self._sampler = normal, inner, settings, sampler
        self.layout = normal.knowledge.layout
        self.system, self.squares = self.layout.system, self.layout.cell_spread**2
        self.working = self.layout.working(normal.mean)
        self.variance = (normal.variance + normal.added) * self.squares

    @cached_property
    def reach(self) -> Floats:
        """(2, cells): the ends of the range in which each cell lies, for all that matters, on the data's scale."""
        half = REACH * np.sqrt(np.where(self.normal.undetermined, 0.0, self.variance))
        with np.errstate(over="ignore"):
            ends = to_data(self.system.cells.link, self.working + np.array([-half, half]))
        return np.where(self.layout.modelled, ends, np.nan)

    @cached_property
    def near_rows(self) -> Ints:
        """The constraints, less the linear inequalities that are out of reach."""
        return np.flatnonzero(~self.system.constraints.hold_throughout(*self.reach))

    @cached_property
    def is_normal(self) -> bool:
        """Whether the fit has already met every constraint within reach of a cell that is reported."""
        knowledge, cells, (low, high) = self.normal.knowledge, self.system.cells, self.reach
        inside = (low > cells.lower) & (high < cells.upper)
        inside[np.setdiff1d(knowledge.censored, self.inner.index)] = True  # observed values in a pile
        return bool(len(self.near_rows) == len(knowledge.rows) == len(knowledge.exact) and inside.all())

    @cached_property
    def conditioned(self) -> Conditioned:
        """The near constraints may push cells towards the far ones, and then all are taken."""
        rows = self.system.constraints
        found = self._given(rows.take(self.near_rows))
        pushed = (found.mean < self.reach[0]) | (found.mean > self.reach[1])
        far = rows.take(np.delete(np.arange(len(rows)), self.near_rows))
        return self._given(rows) if (far.function.pattern() @ pushed.astype(float)).any() else found

    def _given(self, rows: Constraints) -> Conditioned:
        layout, cells = self.layout, self.system.cells
        mean, precision = self.normal.prior()
        effects = len(mean) - len(cells)
        units = np.append(layout.modelled / layout.cell_spread, np.ones(effects))
        precision = scaled(precision, units, units)
        precision.eliminate_zeros()
        start = None
        if rows.function.products:
            guess = np.where(layout.modelled, to_data(cells.link, self.working), np.nan_to_num(cells.start))
            start = project(self.system, guess, self.settings)
        latent = LatentNormal(np.append(layout.working(mean), mean[len(cells) :]), precision)
        return condition(latent, cells, rows, start=start, clock=self.settings.clock)

    def inner_estimates(self, level: float) -> CellEstimates:
        found = self._plain(level) if self.is_normal else self._constrained(level)
        unknown = (found.undetermined | self.normal.undetermined) & (self.system.cells.variable != HELPER)
        se, lower, upper = np.where(unknown, np.nan, (found.se, found.lower, found.upper))
        return replace(found, se=se, lower=lower, upper=upper, undetermined=unknown)

    def estimates(self, level: float) -> CellEstimates:
        return self.inner.estimates(self.inner_estimates(level), level, self.settings.point)

    def _plain(self, level: float) -> CellEstimates:
        cells = self.system.cells
        median, variance = to_data(cells.link, self.working), np.where(self.normal.undetermined, 0.0, self.variance)
        spread = Spread.unbounded(median, self.working, np.maximum(variance, 1e-300))
        found = summarise(spread, cells, 1.0, np.minimum(self.normal.df, 1e9), level)
        if not cells.link.any():
            return found
        mean, deviation = link_means(cells.link, self.working, np.sqrt(variance))
        if self.settings.point == "mean":
            return replace(found, value=mean, se=deviation, upper=np.maximum(found.upper, mean), median=median)
        return replace(found, mean=mean)

    def _constrained(self, level: float) -> CellEstimates:
        link, conditioned = self.system.cells.link, self.conditioned
        working = conditioned.latent_mean[: len(link)]
        as_means = cells_in_means(self.system, self.settings.point, to_data(link, working))
        as_means |= asked_as_means(self.system, self.settings)
        added = self.normal.added * self.squares
        return conditioned.estimates(level, as_means, (added, added * data_slope(link, working) ** 2), self.normal.df)

    def sampler(self, settings: Settings) -> Sampler:
        if self._sampler is None:
            return super().sampler(settings)
        return self._sampler(self.inner_estimates(settings.level).value)
