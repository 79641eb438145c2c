"""A Problem as a Pyomo model. Residuals are variables, so equation (9) is bilinear and its Hessian stays sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from emdsl.ir.functions import Curve, VectorFunction
from emdsl.ir.problem import Problem

STEPS = {
    "log": pyo.log,
    "log1p": lambda u: pyo.log(1 + u),
    "sqrt": lambda u: u**0.5,
    "logit": lambda u: pyo.log(u) - pyo.log(1 - u),
    "exp": pyo.exp,
    "expm1": lambda u: pyo.exp(u) - 1,
    "square": lambda u: u**2,
    "expit": lambda u: 1 / (1 + pyo.exp(-u)),
}


def build_model(problem: Problem) -> Any:
    """The model's first variables are the problem's unknowns, in order."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(problem.size),
        initialize=dict(enumerate(problem.start.tolist())),
        bounds=lambda _, i: (_end(problem.lower[i]), _end(problem.upper[i])),
    )
    x = list(model.x.values())
    first_residuals = np.nan_to_num(problem.residuals.value(problem.start), posinf=0.0, neginf=0.0)
    model.residual = pyo.Var(range(problem.residuals.size), initialize=dict(enumerate(first_residuals.tolist())))
    model.rules = pyo.ConstraintList()
    for residual, body in zip(model.residual.values(), _expressions(problem.residuals, x), strict=True):
        model.rules.add(body - residual == 0)
    for body, lower, upper in zip(
        _expressions(problem.constraints, x), problem.row_lower, problem.row_upper, strict=True
    ):
        model.rules.add((_end(lower), body, _end(upper)))
    _add_softmax(model, problem, x)

    gram, centre = problem.folded.gram.tocoo(), problem.folded.centre
    pull = problem.folded.gram @ centre
    folded = [value * x[i] * x[j] for i, j, value in zip(gram.row, gram.col, gram.data.tolist(), strict=True)]
    folded += [-2 * float(pull[i]) * x[i] for i in np.flatnonzero(pull)]
    squares = [residual**2 for residual in model.residual.values()]
    model.objective = pyo.Objective(expr=pyo.quicksum([*squares, *folded, float(pull @ centre)]))
    return model


def _add_softmax(model: Any, problem: Problem, x: list[Any]) -> None:
    """Section 4.2: each cell is proportional to exp(alpha), and the total's own row supplies the denominator."""
    cells = np.flatnonzero(problem.shares).tolist()
    above = np.maximum(problem.start - problem.lower, 1e-3)
    model.alpha = pyo.Var(cells, initialize={i: float(np.log(above[i])) for i in cells})
    for i in cells:
        model.rules.add(x[i] - pyo.exp(model.alpha[i]) == float(problem.lower[i]))


def _end(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _expressions(function: VectorFunction, x: list[Any]) -> list[Any]:
    matrix = function.linear
    weights, columns, starts = matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()
    terms = [
        [constant, *(weights[k] * x[columns[k]] for k in range(starts[row], starts[row + 1]))]
        for row, constant in enumerate(function.constant.tolist())
    ]
    for batch in function.products:
        factors = zip(*(_curves(curve, x) for curve in batch.curves), strict=True)
        for row, multiplier, curves in zip(batch.rows.tolist(), batch.multiplier.tolist(), factors, strict=True):
            terms[row].append(multiplier * pyo.prod(curves))
    return [pyo.quicksum(row) for row in terms]


def _curves(curve: Curve, x: list[Any]) -> list[Any]:
    expressions = []
    for index, shift, stretch in zip(curve.index.tolist(), curve.shift.tolist(), curve.stretch.tolist(), strict=True):
        expression = shift + stretch * x[index]
        for step in curve.steps:
            expression = STEPS[step](expression)
        power = float(curve.power)
        expressions.append(expression if power == 1 else expression ** (int(power) if power.is_integer() else power))
    return expressions
