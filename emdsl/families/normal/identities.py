"""Exact linear identities among columns. Each makes the covariance singular, so its regression is made exact."""

from __future__ import annotations

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.model import FactoredNormal, inverse_root
from emdsl.ir.functions import Curve, FunctionBuilder, VectorFunction, stack
from emdsl.ir.system import Constraints, Origin, Statement
from emdsl.ir.transforms import LINKS
from emdsl.notices import Notice, listing, number
from emdsl.numerics.arrays import Floats, Mask, Sparse, entry_rows, from_entries, scaled
from emdsl.presolve.linear import Equalities

EXACT = 1e-8  # of a column's spread
SPARE_ROWS = 2  # rows beyond those that any identity of its size would fit


def with_evident_identities(normal: FactoredNormal) -> tuple[FactoredNormal, list[int]]:
    """Take in the identities that the model states, and those that the data show. The list holds the latter."""
    frame = normal.frame
    for identity in frame.system.identities:
        weights = {name: weight for name, weight in identity.weights.items() if weight}
        if not set(weights) <= set(frame.index):
            continue
        vector = np.zeros(frame.width)
        vector[[frame.index[name] for name in weights]] = list(weights.values())
        vector[frame.k] = vector @ frame.centre - identity.total
        normal = _with_stated_identity(normal, vector * frame.spread)
    found = []
    for index in range(len(normal.regressions)):
        regression = normal.regressions[index]
        if regression.exact is None:
            exact = (
                try_identity(normal, index, regression.predictors == frame.k)
                if _looks_constant(frame, regression.response)
                else None
            )
            if exact := exact or _identity_in_complete_rows(normal, index):
                normal = exact
                found.append(index)
    return normal, found


def _looks_constant(frame: Frame, variable: int) -> bool:
    """Judged by the first rows alone: `try_identity` checks them all."""
    values = frame.system.columns[frame.pieces[variable].column].values
    return bool(np.fmin.reduce(values[:100]) >= np.fmax.reduce(values[:100]) or np.isnan(values[:100]).all())


def _with_stated_identity(normal: FactoredNormal, vector: Floats) -> FactoredNormal:
    for index in reversed(range(len(normal.regressions))):
        regression = normal.regressions[index]
        size = np.abs(vector).max()
        if size == 0 or abs(vector[regression.response]) <= 1e-9 * size:
            continue
        coefficients = -vector[regression.predictors] / vector[regression.response]
        if regression.exact is not None:  # take the earlier identity out of this one
            vector = vector - vector[regression.response] * _residual_vector(normal, index, regression.exact)
            vector[np.abs(vector) < 1e-9 * size] = 0.0
        elif np.abs(np.delete(vector, [regression.response, *regression.predictors])).max(initial=0.0) <= 1e-12 * size:
            return normal.with_identity(index, coefficients) if _holds(normal, index, coefficients) else normal
    return normal


def _residual_vector(normal: FactoredNormal, index: int, coefficients: Floats) -> Floats:
    vector = np.zeros(normal.frame.width)
    vector[normal.regressions[index].response], vector[normal.regressions[index].predictors] = 1.0, -coefficients
    return vector


def _complete_cases(normal: FactoredNormal, index: int, support: Mask) -> Floats:
    regression, frame = normal.regressions[index], normal.frame
    columns = np.append(regression.predictors[support], regression.response)
    return frame.matrix[np.ix_(frame.observed(columns) & normal.active[frame.regime, index], columns)]


def _holds(normal: FactoredNormal, index: int, coefficients: Floats) -> bool:
    rows = _complete_cases(normal, index, coefficients != 0)
    misfit = np.abs(rows[:, -1] - rows[:, :-1] @ coefficients[coefficients != 0])
    return bool((misfit <= EXACT * (1 + np.abs(rows).sum(axis=1))).all())


def _identity_in_complete_rows(normal: FactoredNormal, index: int) -> FactoredNormal | None:
    regression, frame = normal.regressions[index], normal.frame
    products = frame.complete_products[normal.active[:, index]].sum(axis=0)
    root = inverse_root(products[np.ix_(regression.predictors, regression.predictors)])
    projected, squares = (
        products[regression.response, regression.predictors] @ root,
        products[regression.response, regression.response],
    )
    if squares - projected @ projected > 1e-10 * squares:
        return None
    return try_identity(normal, index, np.abs(root @ projected) > 1e-6)


def try_identity(normal: FactoredNormal, index: int, support: Mask) -> FactoredNormal | None:
    """Make a regression exact if these predictors give its response exactly, wherever they are all observed."""
    rows = _complete_cases(normal, index, support)
    solution, _, rank, _ = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-10)
    coefficients = np.zeros(len(support))
    coefficients[support] = np.where(np.abs(solution) > 1e-9, solution, 0.0)
    distinct = (
        len(np.unique(rows[:2000], axis=0))
        if coefficients[normal.regressions[index].predictors < normal.frame.k].any()
        else len(rows)
    )
    if max(distinct, len(rows) // 10) < max(int(rank), 1) + SPARE_ROWS or not _holds(normal, index, coefficients):
        return None
    return normal.with_identity(index, coefficients)


def describe(normal: FactoredNormal, index: int) -> Notice:
    regression, frame = normal.regressions[index], normal.frame
    assert regression.exact is not None
    others = [f"`{frame.names[j]}`" for j in regression.predictors[regression.exact != 0] if j != frame.k]
    name = frame.names[regression.response]
    if others:
        fact = f"`{name}` is an exact linear function of {listing(others)} wherever they are observed"
    else:
        value = -(normal.unscaling(regression) @ _residual_vector(normal, index, regression.exact))[frame.k]
        fact = f"`{name}` is {number(value + 0.0)} wherever it is observed"
    return Notice("exact_identity", f"{fact}; the imputations keep to that, with no uncertainty about it")


def with_identities(normal: FactoredNormal) -> Constraints:
    """The system's constraints, plus each exact regression as an equality on every row with a missing cell in it."""
    frame, constraints = normal.frame, normal.frame.system.constraints
    exact = [index for index, regression in enumerate(normal.regressions) if regression.exact is not None]
    if not exact:
        return constraints
    size = len(frame.cell_row)
    functions, places, names = [], [], []
    for index in exact:
        vector = _residual_vector(normal, index, normal.regressions[index].exact)  # type: ignore[arg-type]
        cells = np.flatnonzero(
            frame.has_equation & (vector[frame.cell_variable] != 0) & normal.active[frame.regime[frame.cell_row], index]
        )
        rows, owner = np.unique(frame.cell_row[cells], return_inverse=True)
        matrix = from_entries(vector[frame.cell_variable[cells]], owner, cells, (len(rows), size))
        functions.append(
            _on_data_scale(frame, scaled(matrix, columns=1 / frame.cell_spread), frame.matrix[rows] @ vector)
        )
        places.append(frame.order[rows])
        names += [f"`{frame.names[j]}`" for j in np.flatnonzero(vector) if j != frame.k]
    added = sum(function.size for function in functions)
    line = frame.structure.blocks[normal.regressions[exact[0]].block].line
    every = Constraints(
        function=stack([constraints.function, *functions], size),
        lower=np.append(constraints.lower, np.zeros(added)),
        upper=np.append(constraints.upper, np.zeros(added)),
        tolerance=np.append(constraints.tolerance, np.full(added, 10 * EXACT)),
        origin=np.append(constraints.origin, np.full(added, len(constraints.origins))),
        place=np.concatenate([constraints.place, *places]),
        origins=(*constraints.origins, Origin(Statement(line, "an exact identity", "domain"), "row")),
    )
    return _independent(every, len(constraints), listing(dict.fromkeys(names)))


def _on_data_scale(frame: Frame, matrix: Sparse, constant: Floats) -> VectorFunction:
    """constant + matrix @ (link(cells) - their centres)."""
    builder = FunctionBuilder.zero(*matrix.shape)
    builder.add(np.arange(len(constant)), constant - matrix @ frame.cell_centre)
    links = frame.system.cells.link[matrix.indices]
    for code in np.unique(links):
        alike = links == code
        builder.add(entry_rows(matrix)[alike], matrix.data[alike], Curve.of(matrix.indices[alike], (LINKS[code],)))
    return builder.build()


def _independent(constraints: Constraints, stated: int, names: str) -> Constraints:
    """Drop the identity rows that the model's own equalities already imply."""
    rows = np.flatnonzero(constraints.is_equality & ~constraints.function.nonlinear_rows())
    linear = constraints.take(rows)
    # A stated rule and its identity are the same row; the stated one is the more exact.
    equalities = Equalities(linear.function.linear, linear.lower - linear.function.constant, expendable=rows >= stated)
    if linear.broken(equalities.point).any():
        raise EstimationError(f"the observed values of {names} obey an exact identity that the constraints contradict")
    return constraints.take(np.delete(np.arange(len(constraints)), np.delete(rows, equalities.independent)))
