"""The cells' distribution under a normal model: the E-step, and then the constraints that it could not take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from emdsl.families.normal.estep import Expectation
from emdsl.families.normal.information import Uncertainty
from emdsl.family import NO_BACKEND, CellDistribution, Sampler
from emdsl.inference.estimates import CellEstimates
from emdsl.inference.hessian import Spread, cell_spread, summarise
from emdsl.ir.system import Constraints
from emdsl.ir.transforms import to_data, to_working
from emdsl.notices import Notice
from emdsl.numerics.arrays import NO_INDEX, Floats, Mask, from_entries, linked
from emdsl.optimise.projection import nearest
from emdsl.settings import Settings


@dataclass(frozen=True)
class Completion:
    """The most probable cells that meet the constraints."""

    spread: Spread  # conditional on the parameters
    penalty: float  # the squared Mahalanobis distance that the constraints moved the cells
    backend: str = NO_BACKEND
    reason: str = "the E-step alone meets every constraint"

    def with_parameters(self, added: Floats, conditional: Floats) -> Spread:
        """Add the parameters' variance, cut in the same ratio as the constraints cut the conditional one."""
        if self.backend == NO_BACKEND:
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


def complete(step: Expectation, constraints: Constraints, settings: Settings) -> Completion:
    """Only the linked sets of cells whose means break a constraint go to an optimiser."""
    frame = step.frame
    system, cells = replace(frame.system, constraints=constraints), frame.system.cells
    spread = unconstrained(step)
    values, working = spread.value.copy(), spread.free_centre.copy()
    outside = (working < to_working(cells.link, cells.lower)) | (working > to_working(cells.link, cells.upper))
    outside |= ~frame.has_equation
    pending = constraints.is_equality | constraints.broken(values)
    pending[NO_INDEX if step.known is None else step.known.rows] = False
    if not outside.any() and not pending.any():
        return Completion(spread, 0.0)

    modelled = np.flatnonzero(frame.has_equation)
    table_rows = from_entries(
        np.ones(len(modelled)), frame.cell_row[modelled], modelled, (len(frame.order), len(cells))
    )
    row_labels, labels = linked(sparse.vstack([constraints.function.pattern(), table_rows], format="csr"))
    row_labels = row_labels[: len(constraints)]
    moving = np.append(labels[outside], row_labels[pending])
    kept = np.flatnonzero(np.isin(labels, moving))
    part = replace(system, constraints=constraints.take(np.flatnonzero(np.isin(row_labels, moving)))).restrict(
        kept, values
    )

    problem, optimum, scale = nearest(part, working[kept], step.cell_precision()[kept][:, kept], settings)
    moved = cell_spread(problem, optimum, scale, part.cells)
    spread = replace(spread, free_variance=spread.variance.copy())
    for field in fields(spread):
        getattr(spread, field.name)[kept] = getattr(moved, field.name)
    return Completion(spread, optimum.objective, optimum.backend, optimum.reason)


def cell_estimates(
    step: Expectation,
    completion: Completion,
    added: Floats,
    undetermined: Mask,
    df: Floats,
    inflation: Floats,
    level: float,
) -> CellEstimates:
    """`added`, (cells,), is the parameters' part of each variance. `df` and `inflation` are (regressions,)."""
    frame, regression = step.frame, step.normal.regression_of_cells()
    squares = frame.cell_spread**2
    spread = completion.with_parameters(added * squares, step.variances * squares)
    spread = replace(spread, variance=np.where(undetermined & (spread.variance != 0), np.nan, spread.variance))
    cells = summarise(spread, frame.system.cells, inflation[regression], df[regression], level)
    # An identity seen in the data fixes a cell too, but `deduced` is for what the model's own constraints fix.
    stated = np.bincount(frame.system.constraints.function.pattern().indices, minlength=len(regression)) > 0
    return replace(cells, deduced=cells.deduced & stated)


@dataclass(frozen=True)
class ParameterUncertainty:
    root: Floats | None  # (parameters, directions); None where there are too many parameters
    undetermined_directions: Floats  # (parameters, directions)
    df: Floats  # (regressions,)
    inflation: Floats  # (regressions,): unbiases each maximum-likelihood variance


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
        self.completion = complete(self.step, constraints, settings)
        self.backend, self.reason, self.notices = self.completion.backend, self.completion.reason, notices
        self._posterior = posterior

    def undetermined(self) -> Mask:
        return self.uncertainty.undetermined(self.parameters.undetermined_directions, self.step.variances)

    def estimates(self, level: float) -> CellEstimates:
        step, parameters = self.step, self.parameters
        if parameters.root is None:
            added = step.variances * (parameters.inflation[step.normal.regression_of_cells()] - 1)
        else:
            added = self.uncertainty.cell_variances(parameters.root)
        return cell_estimates(
            step, self.completion, added, self.undetermined(), parameters.df, parameters.inflation, level
        )

    def sampler(self, settings: Settings) -> Sampler:
        return super().sampler(settings) if self._posterior is None else self._posterior(self)
