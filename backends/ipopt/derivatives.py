"""Exact sparse derivatives of a Pyomo model, in the form that cyipopt calls for.

Pyomo's own cyipopt interface needs the ASL library, which pip does not bring. Instead, the linear and quadratic parts
of each expression become arrays, and Pyomo differentiates the remaining terms symbolically.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import NegationExpression, ProductExpression, SumExpression, identify_variables, is_fixed
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.repn.standard_repn import generate_standard_repn

from emdsl.numerics.arrays import Floats, Ints


class _Pattern:
    """A fixed sparsity pattern, filled from a list of entries that may repeat."""

    def __init__(self, rows: Ints, columns: Ints, width: int) -> None:
        keys, self._slots = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        self.structure = (keys // width, keys % width)

    def fill(self, *values: Floats) -> Floats:
        return np.bincount(self._slots, np.concatenate(values), len(self.structure[0])).astype(float)


class _Terms:
    """Entries as columns: the index arrays, and a list of numbers or Pyomo expressions."""

    def __init__(self, entries: list[tuple[Any, ...]], indices: int) -> None:
        self.index = np.array([entry[:indices] for entry in entries], dtype=np.int64).reshape(-1, indices).T
        self.items = [entry[indices] for entry in entries]

    def evaluate(self) -> Floats:
        return np.array([_evaluate(item) for item in self.items], dtype=float)


def _evaluate(expression: Any) -> float:
    try:
        value = expression() if callable(expression) else expression
    except (ValueError, ArithmeticError):
        return np.nan  # IPOPT then shortens its step
    return np.nan if isinstance(value, complex) else value


def _summands(expression: Any, factor: float = 1.0) -> Iterator[Any]:
    if isinstance(expression, SumExpression):
        for term in expression.args:
            yield from _summands(term, factor)
    elif isinstance(expression, NegationExpression):
        yield from _summands(expression.args[0], -factor)
    elif isinstance(expression, ProductExpression) and is_fixed(expression.args[0]):
        yield from _summands(expression.args[1], factor * pyo.value(expression.args[0]))
    else:
        yield factor * expression


class Callbacks:
    """The objective is handled as one more row, after the constraints."""

    def __init__(self, model: Any) -> None:
        variables = list(model.component_data_objects(pyo.Var))
        rules = list(model.component_data_objects(pyo.Constraint))
        self.start = np.array([variable.value for variable in variables], dtype=float)
        self.lower, self.upper = _limits(variables)
        self.row_lower, self.row_upper = _limits(rules)
        self._width, self._last = len(variables), len(rules)
        place = {id(variable): index for index, variable in enumerate(variables)}

        constants: list[float] = []
        linear, quadratic, curved, slopes, curvatures = ([] for _ in range(5))
        for row, body in enumerate([*(rule.body for rule in rules), model.objective.expr]):
            form = generate_standard_repn(body, quadratic=True)
            constants.append(form.constant)
            linear += [(row, place[id(v)], c) for v, c in zip(form.linear_vars, form.linear_coefs, strict=True)]
            pairs = zip(form.quadratic_vars, form.quadratic_coefs, strict=True)
            quadratic += [(row, place[id(one)], place[id(other)], c) for (one, other), c in pairs]
            for term in _summands(form.nonlinear_expr) if form.nonlinear_expr is not None else ():
                curved.append((row, term))
                used = list(identify_variables(term))
                for one, slope in zip(used, _gradient(term, used), strict=True):
                    slopes.append((row, place[id(one)], slope))
                    seconds = zip((place[id(other)] for other in used), _gradient(slope, used), strict=True)
                    curvatures += [(row, place[id(one)], j, second) for j, second in seconds if j <= place[id(one)]]

        self._constants = np.array(constants, dtype=float)
        self._linear, self._quadratic = _Terms(linear, 2), _Terms(quadratic, 3)
        self._curved, self._slopes, self._curvatures = _Terms(curved, 1), _Terms(slopes, 2), _Terms(curvatures, 3)
        self._linear_weights, self._quadratic_weights = self._linear.evaluate(), self._quadratic.evaluate()
        self._watched = [(index, variables[index]) for index in np.unique(self._slopes.index[1]).tolist()]
        self._loaded: Floats | None = None
        self._lay_out()

    def _lay_out(self) -> None:
        rows, one, other = self._quadratic.index
        self._first = _Pattern(
            np.concatenate([self._linear.index[0], rows, rows, self._slopes.index[0]]),
            np.concatenate([self._linear.index[1], one, other, self._slopes.index[1]]),
            self._width,
        )
        self._in_rules = self._first.structure[0] < self._last
        self._second = _Pattern(
            np.append(np.maximum(one, other), self._curvatures.index[1]),
            np.append(np.minimum(one, other), self._curvatures.index[2]),
            self._width,
        )

    def _load(self, x: Floats) -> None:
        if self._loaded is None or not np.array_equal(x, self._loaded):
            for index, variable in self._watched:
                variable.set_value(float(x[index]), skip_validation=True)
            self._loaded = x.copy()
            self._cache: dict[str, Floats] = {}

    def _values(self, x: Floats) -> Floats:
        self._load(x)
        if "values" not in self._cache:
            rows, one, other = self._quadratic.index
            terms = [self._linear_weights * x[self._linear.index[1]], self._quadratic_weights * x[one] * x[other]]
            owners = np.concatenate([self._linear.index[0], rows, self._curved.index[0]])
            sums = np.bincount(owners, np.concatenate([*terms, self._curved.evaluate()]), self._last + 1)
            self._cache["values"] = self._constants + sums
        return self._cache["values"]

    def _derivatives(self, x: Floats) -> Floats:
        self._load(x)
        if "slopes" not in self._cache:
            _, one, other = self._quadratic.index
            weights = self._quadratic_weights
            entries = (self._linear_weights, weights * x[other], weights * x[one], self._slopes.evaluate())
            self._cache["slopes"] = self._first.fill(*entries)
        return self._cache["slopes"]

    def objective(self, x: Floats) -> float:
        return float(self._values(x)[-1])

    def constraints(self, x: Floats) -> Floats:
        return self._values(x)[:-1]

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros(self._width)
        gradient[self._first.structure[1][~self._in_rules]] = self._derivatives(x)[~self._in_rules]
        return gradient

    def jacobian(self, x: Floats) -> Floats:
        return self._derivatives(x)[self._in_rules]

    def jacobianstructure(self) -> tuple[Ints, ...]:
        return tuple(part[self._in_rules] for part in self._first.structure)

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        self._load(x)
        weights = np.append(multipliers, objective_factor)
        rows, one, other = self._quadratic.index
        return self._second.fill(
            self._quadratic_weights * weights[rows] * (1 + (one == other)),
            self._curvatures.evaluate() * weights[self._curvatures.index[0]],
        )

    def hessianstructure(self) -> tuple[Ints, ...]:
        return self._second.structure


def _gradient(expression: Any, variables: list[Any]) -> list[Any]:
    if is_fixed(expression):
        return [0.0] * len(variables)
    return differentiate(expression, wrt_list=variables, mode=Modes.reverse_symbolic)


def _limits(components: list[Any]) -> tuple[Floats, Floats]:
    lower = [-np.inf if component.lb is None else component.lb for component in components]
    upper = [np.inf if component.ub is None else component.ub for component in components]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)
