"""Equations that only a constraint links keep their own error variances.

Those that missing predictors link share one, as in equation (9).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.inference.hessian import degrees_of_freedom
from emdsl.ir.system import System
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import NO_INDEX, Floats
from emdsl.optimise.least_squares import direct_first, least_squares
from emdsl.presolve.parts import split
from emdsl.settings import Settings

SMALLEST_RATIO = 1e-24  # of an exact fit's variance to the largest


@dataclass(frozen=True)
class RelativeVariances:
    ratios: Floats  # (equations,): to the largest
    other_df: Floats  # (equations,): the degrees of freedom that belong to the other variances
    notices: tuple[Notice, ...] = ()

    @staticmethod
    def equal(system: System, notices: tuple[Notice, ...] = ()) -> RelativeVariances:
        return RelativeVariances(np.ones(len(system.equations)), np.zeros(len(system.equations)), notices)

    def weighted(self, system: System) -> System:
        """The system with one error variance, by weighting its equations."""
        if (self.ratios == 1).all():
            return system
        equations = []
        for equation, ratio in zip(system.equations, self.ratios, strict=True):
            rows = len(system.columns[equation.response.column].values)
            weights = np.ones(rows) if equation.weights is None else equation.weights
            equations.append(replace(equation, weights=weights / ratio))
        return replace(system, equations=tuple(equations))


def unlinked(system: System) -> list[System]:
    """The parts that the equations would fall into, each with the constraints that hold its cells alone."""
    if len(system.equations) < 2 or not len(system.constraints):
        return [system]
    cells = replace(system.cells, id=np.arange(len(system.cells)))
    parts = split(replace(system, cells=cells, constraints=system.constraints.take(NO_INDEX)))
    if len(parts := [part for part in parts if part.equations]) == 1:
        return [system]
    found, pattern = [], system.constraints.function.pattern()
    for part in parts:
        outside = np.ones(len(cells))
        outside[part.cells.id] = 0.0
        rows = system.constraints.take(np.flatnonzero(pattern @ outside == 0))
        function = rows.function.restrict(part.cells.id, np.zeros(len(cells)))
        found.append(replace(part, constraints=replace(rows, function=function)))
    return found


def relative_variances(system: System, settings: Settings) -> RelativeVariances:
    """From a fit of each part on its own. So a constraint that does not bind changes nothing."""
    if len(parts := unlinked(system)) == 1:
        return RelativeVariances.equal(system)
    fits = [_variance_and_df(part, settings) for part in parts]
    if lacking := [part.equations[0].line for part, (_, df) in zip(parts, fits, strict=True) if df <= 0]:
        message = (
            f"line {listing(map(str, lacking))}: too few observed values for a variance of its own, so it shares one "
            "with the equations that a constraint links it to. That is right only if their errors are of like size"
        )
        return RelativeVariances.equal(system, (Notice("shared_variance", message),))
    by_equation = {id(equation): fit for part, fit in zip(parts, fits, strict=True) for equation in part.equations}
    variances, df = np.array([by_equation[id(equation)] for equation in system.equations]).T
    if not variances.any():
        return RelativeVariances.equal(system)
    return RelativeVariances(np.maximum(variances / variances.max(), SMALLEST_RATIO), sum(df for _, df in fits) - df)


def _variance_and_df(part: System, settings: Settings) -> tuple[float, int]:
    try:
        lowered, optimum = direct_first(partial(least_squares, part), replace(settings, backend="auto"))
    except TimeLimitError:
        raise
    except EstimationError:
        return np.nan, 0
    df = degrees_of_freedom(lowered.problem, optimum)
    # An exact fit counts as a very good one, so that its weight stays within what the arithmetic can hold.
    return max(optimum.objective / max(df, 1), 1e-8) * lowered.unit, df
