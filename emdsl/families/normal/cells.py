"""The cells' distribution under a normal model: the E-step, and then the constraints that it could not take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from emdsl.conditioning import Conditioned, LatentNormal, NotSettled, cells_in_means, condition
from emdsl.conditioning.selection import joint_mode_notice
from emdsl.families.least_squares.solutions import MEANS_REASON
from emdsl.families.normal.estep import Expectation
from emdsl.families.normal.information import Uncertainty
from emdsl.families.normal.support import cell_degrees
from emdsl.family import NO_BACKEND, CellDistribution, Sampler
from emdsl.inference.estimates import CellEstimates
from emdsl.inference.hessian import Spread, cell_spread, summarise
from emdsl.ir.system import Constraints, System
from emdsl.ir.transforms import to_data, to_working
from emdsl.notices import Notice
from emdsl.numerics.arrays import NO_INDEX, Floats, Ints, Mask, from_entries, linked, scaled
from emdsl.optimise.projection import nearest
from emdsl.settings import Settings


@dataclass(frozen=True)
class CellMeans:
    cells: Ints  # of the system
    conditioned: Conditioned
    as_means: Mask  # among those cells


@dataclass(frozen=True)
class Completion:
    """The most probable cells that meet the constraints; but the means, where totals hold transformed cells."""

    spread: Spread  # conditional on the parameters
    backend: str = NO_BACKEND
    reason: str = "the E-step alone meets every constraint"
    means: CellMeans | None = None
    notices: tuple[Notice, ...] = ()

    @property
    def medians(self) -> Floats:
        medians = self.spread.value.copy()
        if self.means is not None:
            medians[self.means.cells] = self.means.conditioned.estimates(0.5, self.means.as_means).median
        return medians

    def with_parameters(self, added: Floats, conditional: Floats) -> Spread:
        """Add the parameters' variance, cut in the same ratio as the constraints cut the conditional one."""
        if self.backend == NO_BACKEND and self.means is None:
            return self.spread.plus(added)
        ratio = 1 + np.divide(added, conditional, out=np.zeros(len(added)), where=conditional > 0)
        return replace(
            self.spread, variance=self.spread.variance * ratio, free_variance=self.spread.free_variance * ratio
        )


def unconstrained(step: Expectation) -> Spread:
    frame = step.frame
    working = frame.on_link_scale(step.means)
    values = to_data(frame.system.cells.link, working).copy()
    return Spread.unbounded(values, working, step.variances * frame.cell_spread**2)


def complete(
    step: Expectation, constraints: Constraints, settings: Settings, inflation: Floats | None = None
) -> Completion:
    """Only the linked sets of cells that need it go further than the E-step.

    `inflation`, (cells,), unbiases their variances, on which a transformed cell's mean depends.
    """
    frame = step.frame
    system, cells = replace(frame.system, constraints=constraints), frame.system.cells
    spread = unconstrained(step)
    values, working = spread.value.copy(), spread.free_centre.copy()
    outside = (working < to_working(cells.link, cells.lower)) | (working > to_working(cells.link, cells.upper))
    outside |= ~frame.has_equation
    pending = constraints.is_equality | constraints.broken(values)
    pending[NO_INDEX if step.known is None else step.known.rows] = False
    as_means = cells_in_means(system, settings.point, values)
    if not (outside.any() or pending.any() or as_means.any()):
        return Completion(spread)

    modelled = np.flatnonzero(frame.has_equation)
    shape = (len(frame.order), len(cells))
    table_rows = from_entries(np.ones(len(modelled)), frame.cell_row[modelled], modelled, shape)
    row_labels, labels = linked(sparse.vstack([constraints.function.pattern(), table_rows], format="csr"))
    row_labels, precision = row_labels[: len(constraints)], step.cell_precision()

    def subsystem(sets: Ints) -> tuple[Ints, System]:
        kept, rows = np.flatnonzero(np.isin(labels, sets)), np.flatnonzero(np.isin(row_labels, sets))
        return kept, replace(system, constraints=constraints.take(rows)).restrict(kept, values)

    found = Completion(replace(spread, free_variance=spread.variance.copy()))
    moving = np.append(labels[outside], row_labels[pending])
    if as_means.any():
        kept, part = subsystem(labels[as_means])
        unit = np.ones(len(kept)) if inflation is None else inflation[kept] ** -0.5
        try:
            conditioned = _means(
                part, LatentNormal(working[kept], scaled(precision[kept][:, kept], unit, unit)), settings
            )
            found.spread.value[kept] = conditioned.mean
            found.spread.variance[kept] = conditioned.state.model.latent_variance[: len(kept)] * unit**2
            means = CellMeans(kept, conditioned, as_means[kept] | (settings.point == "mean"))
            found, moving = replace(found, reason=MEANS_REASON, means=means), np.setdiff1d(moving, labels[as_means])
        except NotSettled:
            found = replace(found, notices=(joint_mode_notice(part),))
    if not len(moving):
        return found
    kept, part = subsystem(moving)
    problem, optimum, scale = nearest(part, working[kept], precision[kept][:, kept], settings)
    moved = cell_spread(problem, optimum, scale, part.cells)
    for field in fields(moved):
        getattr(found.spread, field.name)[kept] = getattr(moved, field.name)
    return replace(found, backend=optimum.backend, reason=optimum.reason)


def _means(system: System, latent: LatentNormal, settings: Settings) -> Conditioned:
    start = None
    if system.constraints.function.products:
        _, optimum, scale = nearest(system, latent.mean, latent.precision, settings)
        start = scale.to_data(optimum.x)
    return condition(latent, system.cells, system.constraints, start=start, clock=settings.clock)


def cell_estimates(
    step: Expectation,
    completion: Completion,
    added: Floats,
    undetermined: Mask,
    df: Floats,
    inflation: Floats,
    level: float,
    point: str,
) -> CellEstimates:
    """All arrays are (cells,). `added` is the parameters' part of each variance, on the frame's scale."""
    frame, squares = step.frame, step.frame.cell_spread**2
    spread = completion.with_parameters(added * squares, step.variances * squares)
    spread = replace(spread, variance=np.where(undetermined & (spread.variance != 0), np.nan, spread.variance))
    cells = summarise(spread, frame.system.cells, inflation, df, level, point)
    if (means := completion.means) is not None:
        # The constraints cut the parameters' part of a variance in the same ratio as they cut the rest.
        kept, model = means.cells, means.conditioned.state.model
        ratio = np.divide(added, step.variances, out=np.zeros(len(added)), where=step.variances > 0)[kept]
        extra = ratio * model.latent_variance[: len(kept)], ratio * model.variance[: len(kept)]
        means.conditioned.undetermined = means.conditioned.undetermined | undetermined[kept]
        cells = cells.with_cells(kept, means.conditioned.estimates(level, means.as_means, extra, df[kept]))
    # An identity seen in the data fixes a cell too, but `deduced` is for what the model's own constraints fix.
    stated = np.bincount(frame.system.constraints.function.pattern().indices, minlength=len(added)) > 0
    return replace(cells, deduced=cells.deduced & stated)


@dataclass(frozen=True)
class ParameterUncertainty:
    root: Floats | None  # (parameters, directions); None where there are too many parameters
    undetermined_directions: Floats  # (parameters, directions)
    df: Floats  # (regressions,)
    inflation: Floats  # (regressions,): unbiases each maximum-likelihood variance
    together: Floats  # (k, k): the rows that observe both of two variables


class NormalCells(CellDistribution):
    def __init__(
        self,
        uncertainty: Uncertainty,
        constraints: Constraints,
        parameters: ParameterUncertainty,
        settings: Settings,
        notices: Sequence[Notice] = (),
        posterior: Callable[[NormalCells], Sampler] | None = None,
    ) -> None:
        self.uncertainty, self.step, self.parameters = uncertainty, uncertainty.step, parameters
        self.df, self.inflation = cell_degrees(
            self.step.normal, parameters.df, parameters.inflation, parameters.together
        )
        self.completion = complete(self.step, constraints, settings, self.inflation)
        self.backend, self.reason = self.completion.backend, self.completion.reason
        self.notices, self.point, self._posterior = (*notices, *self.completion.notices), settings.point, posterior

    def undetermined(self) -> Mask:
        return self.uncertainty.undetermined(self.parameters.undetermined_directions, self.step.variances)

    def added(self) -> Floats:
        """(cells,): the parameters' part of each variance, on the frame's scale."""
        if self.parameters.root is None:
            return self.step.variances * (self.inflation - 1)
        return self.uncertainty.cell_variances(self.parameters.root)

    def estimates(self, level: float) -> CellEstimates:
        added, undetermined = self.added(), self.undetermined()
        return cell_estimates(
            self.step, self.completion, added, undetermined, self.df, self.inflation, level, self.point
        )

    def sampler(self, settings: Settings) -> Sampler:
        return super().sampler(settings) if self._posterior is None else self._posterior(self)
