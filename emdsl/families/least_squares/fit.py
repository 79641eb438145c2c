"""`method ancova`: least squares over coefficients and missing cells together (Griffith, equations 1, 6 and 9)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from emdsl.compile.lower import Lowered, lower
from emdsl.errors import EstimationError, TimeLimitError
from emdsl.inference.estimates import Coefficients, Likelihood, PartFit, Regression
from emdsl.inference.hessian import cell_spread, degrees_of_freedom, summarise
from emdsl.inference.parameters import equation_record
from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats
from emdsl.optimise.kkt import Kkt, Local
from emdsl.optimise.search import Search
from emdsl.optimise.verify import Optimum
from emdsl.settings import Settings

MOST_COEFFICIENTS_WITH_COVARIANCE = 1_000
Answer = TypeVar("Answer")


def fit_ancova(
    system: System, settings: Settings, describe: Callable[[Lowered, Optimum], Likelihood] | None = None
) -> PartFit:
    check_something_is_observed(system)
    lowered = lower(system)
    problem = lowered.problem
    search = Search(problem, system, lowered.scale, settings)
    optimum = search.run()
    df = degrees_of_freedom(problem, optimum)
    variance = optimum.objective / df if df > 0 else np.nan
    notices = search.notices
    if df <= 0 and system.equations:
        message = "no degrees of freedom are left, so the fit is exact and has no standard errors"
        notices.append(Notice("no_degrees_of_freedom", f"line {system.equations[0].line}: {message}"))

    spread = cell_spread(problem, optimum, lowered.scale, system.cells)
    errors = np.sqrt(optimum.kkt.variances(lowered.to_raw) * variance)
    regressions = tuple(
        Regression(equation.response.label, equation.line, equation.names, estimate, se)
        for equation, estimate, se in zip(
            system.equations,
            by_equation(system, lowered.coefficients(optimum.x)),
            by_equation(system, errors),
            strict=True,
        )
    )
    return PartFit(
        system=system,
        backend=optimum.backend,
        reason=optimum.reason,
        rss=optimum.objective * lowered.unit,
        df=df,
        cells=summarise(spread, system.cells, variance, df, settings.level),
        regressions=regressions,
        notices=tuple(notices),
        likelihood=describe(lowered, optimum) if describe else None,
        parameters=partial(_parameters, lowered, optimum.x, optimum.sides, variance, df),
    )


def least_squares(system: System, settings: Settings) -> tuple[Lowered, Optimum]:
    """The minimum alone, from one start."""
    lowered = lower(system)
    return lowered, Search(lowered.problem, system, lowered.scale, settings).run(thorough=False)


def quickly(work: Callable[[Settings], Answer], settings: Settings) -> Answer:
    """For work behind the scenes: `direct` needs no optimiser loaded, and the others step in where it fails."""
    if settings.backend == "auto":
        try:
            return work(replace(settings, backend="direct"))
        except TimeLimitError:
            raise
        except EstimationError:
            pass
    return work(settings)


def coefficients_by_name(lowered: Lowered, x: Floats) -> Coefficients:
    keys = ((own.line, own.response.label, name) for own in lowered.system.equations for name in own.names)
    return dict(zip(keys, lowered.coefficients(x).tolist(), strict=True))


def by_equation(system: System, values: Floats) -> list[Floats]:
    return np.split(values, np.cumsum([len(equation.names) for equation in system.equations]))[:-1]


def check_something_is_observed(system: System) -> None:
    in_constraints = np.bincount(system.constraints.function.pattern().indices, minlength=len(system.cells)) > 0
    for equation in system.equations:
        for piece in equation.pieces:
            column = system.columns[piece.column]
            cells = column.cells_among(equation.rows)
            if len(cells) == len(equation.select(column.values)) and not in_constraints[cells].any():
                raise EstimationError(
                    f"line {equation.line}: `{piece.column}` has no observed value on the rows of this equation, "
                    "so there is nothing to estimate it from"
                )


def _parameters(lowered: Lowered, x: Floats, sides: Any, variance: float, df: int) -> dict[str, Any]:
    """The coefficients, a square root of their covariance, and the directions that the data leave open."""
    problem, system = lowered.problem, lowered.system
    local = Local(problem, x)
    kkt = Kkt(local, local.gauss_newton, sides)
    width = problem.size - problem.cell_count

    def rows(directions: Floats) -> list[list[float]]:
        """A saved direction ends with each equation's log variance, which least squares does not move."""
        return np.pad(directions.T, [(0, 0), (0, len(system.equations))]).tolist()

    root = None
    if df > 0 and width <= MOST_COEFFICIENTS_WITH_COVARIANCE:
        covariance = np.zeros((width, width))
        for first in range(0, width, 32):
            force = np.eye(problem.size, min(32, width - first), -problem.cell_count - first)
            covariance[:, first : first + 32] = kkt.respond(force)[0][problem.cell_count :]
        root = rows(lowered.to_raw[:, problem.cell_count :] @ covariance_root(covariance * variance))
    equations = [
        equation_record(equation, values, variance * lowered.unit, df)
        for equation, values in zip(system.equations, by_equation(system, lowered.coefficients(x)), strict=True)
    ]
    open_directions = rows(lowered.to_raw @ kkt.null_moves()) if kkt.factor.nullity else []
    return {"equations": equations, "covariance_root": root, "undetermined": open_directions}


def covariance_root(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
