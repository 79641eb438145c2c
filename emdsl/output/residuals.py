"""The residuals that the report plots."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.compile.bind import bind
from emdsl.compile.design import term_values
from emdsl.ir.system import Equation, System
from emdsl.numerics.arrays import Floats

if TYPE_CHECKING:
    from emdsl.inference.estimates import Regression
    from emdsl.output.result import Result


def residual_points(result: Result, most: int) -> Iterator[tuple[str, tuple[Floats, Floats]]]:
    """Each equation's fitted values and weighted residuals on its complete rows, over all groups.

    An equation with a series or random effects has none, since its coefficients are only part of its fitted values.
    """
    points: dict[tuple[int, str], list[Any]] = {}
    for group in result.source.split() if any(part.regressions for part in result.parts) else ():
        fitted = {
            (regression.line, regression.response): regression
            for part in result.parts
            # Latent coefficients describe normal variables that are not the columns themselves.
            if part.group == group.group and part.diagnostics.get("coefficient_scale") != "latent"
            for regression in part.regressions
        }
        if not fitted:
            continue
        system = bind(group)[0]
        for equation in system.equations:
            key = equation.line, equation.response.label
            independent = equation.series is None and not equation.random_effects
            if key in fitted and independent and (key in points or len(points) < most):
                points.setdefault(key, []).append(_points(system, equation, fitted[key]))
    for (line, response), found in points.items():
        fitted_values, residual = np.hstack(found)
        if len(residual):
            yield f"{response}, line {line}", (fitted_values, residual)


def _points(system: System, equation: Equation, regression: Regression) -> Floats:
    estimates = dict(zip(regression.terms, regression.estimate, strict=True))
    response = term_values(system, equation, (equation.response,))
    fitted = np.zeros(len(response))
    for term in equation.terms:
        slopes = np.array([*(estimates.get(name, 0.0) for name in term.names), 0.0])
        fitted += (
            term_values(system, equation, term.pieces)
            * slopes[0 if term.codes is None else equation.select(term.codes)]
        )
    residual = (response - fitted) * (1.0 if equation.weights is None else np.sqrt(equation.select(equation.weights)))
    return np.array([fitted, residual])[:, np.isfinite(residual)]
