"""Exact linear identities among columns. Each makes the covariance singular, so its link is pinned."""

from __future__ import annotations

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.model import Chain, inverse_root
from emdsl.ir.functions import Curve, FunctionBuilder, VectorFunction, stack
from emdsl.ir.system import Constraints, Origin, Statement
from emdsl.ir.transforms import LINKS
from emdsl.notices import Notice, listing, number
from emdsl.numerics.arrays import Floats, Mask, Sparse, entry_rows, from_entries, scaled
from emdsl.presolve.linear import Equalities

EXACT = 1e-8  # of a column's spread
SPARE_ROWS = 2  # rows beyond those that any identity of its size would fit


def pin_evident(chain: Chain) -> tuple[Chain, list[int]]:
    """Pin the identities that the model states, and those that the data show. The list holds the latter."""
    frame = chain.frame
    for identity in frame.system.identities:
        weights = {name: weight for name, weight in identity.weights.items() if weight}
        if not set(weights) <= set(frame.index):
            continue
        vector = np.zeros(frame.width)
        vector[[frame.index[name] for name in weights]] = list(weights.values())
        vector[frame.k] = vector @ frame.centre - identity.total
        chain = _pin_vector(chain, vector * frame.spread)
    found = []
    for index in range(len(chain.links)):
        link = chain.links[index]
        if link.pinned is None:
            pinned = (
                try_pin(chain, index, link.predictors == frame.k) if _looks_constant(frame, link.response) else None
            )
            if pinned := pinned or _pin_from_complete_rows(chain, index):
                chain = pinned
                found.append(index)
    return chain, found


def _looks_constant(frame: Frame, variable: int) -> bool:
    """Judged by the first rows alone: `try_pin` checks them all."""
    values = frame.system.columns[frame.pieces[variable].column].values
    return bool(np.fmin.reduce(values[:100]) >= np.fmax.reduce(values[:100]) or np.isnan(values[:100]).all())


def _pin_vector(chain: Chain, vector: Floats) -> Chain:
    for index in reversed(range(len(chain.links))):
        link = chain.links[index]
        size = np.abs(vector).max()
        if size == 0 or abs(vector[link.response]) <= 1e-9 * size:
            continue
        coefficients = -vector[link.predictors] / vector[link.response]
        if link.pinned is not None:  # take the earlier identity out of this one
            vector = vector - vector[link.response] * _residual_vector(chain, index, link.pinned)
            vector[np.abs(vector) < 1e-9 * size] = 0.0
        elif np.abs(np.delete(vector, [link.response, *link.predictors])).max(initial=0.0) <= 1e-12 * size:
            return chain.pin(index, coefficients) if _holds(chain, index, coefficients) else chain
    return chain


def _residual_vector(chain: Chain, index: int, coefficients: Floats) -> Floats:
    vector = np.zeros(chain.frame.width)
    vector[chain.links[index].response], vector[chain.links[index].predictors] = 1.0, -coefficients
    return vector


def _witnesses(chain: Chain, index: int, support: Mask) -> Floats:
    link, frame = chain.links[index], chain.frame
    columns = np.append(link.predictors[support], link.response)
    return frame.matrix[np.ix_(frame.observed(columns) & chain.active[frame.regime, index], columns)]


def _holds(chain: Chain, index: int, coefficients: Floats) -> bool:
    rows = _witnesses(chain, index, coefficients != 0)
    misfit = np.abs(rows[:, -1] - rows[:, :-1] @ coefficients[coefficients != 0])
    return bool((misfit <= EXACT * (1 + np.abs(rows).sum(axis=1))).all())


def _pin_from_complete_rows(chain: Chain, index: int) -> Chain | None:
    link, frame = chain.links[index], chain.frame
    products = frame.complete_products[chain.active[:, index]].sum(axis=0)
    root = inverse_root(products[np.ix_(link.predictors, link.predictors)])
    projected, own = products[link.response, link.predictors] @ root, products[link.response, link.response]
    if own - projected @ projected > 1e-10 * own:
        return None
    return try_pin(chain, index, np.abs(root @ projected) > 1e-6)


def try_pin(chain: Chain, index: int, support: Mask) -> Chain | None:
    """Pin a link if these predictors give its response exactly, wherever they are all observed."""
    rows = _witnesses(chain, index, support)
    solution, _, rank, _ = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-10)
    coefficients = np.zeros(len(support))
    coefficients[support] = np.where(np.abs(solution) > 1e-9, solution, 0.0)
    distinct = (
        len(np.unique(rows[:2000], axis=0))
        if coefficients[chain.links[index].predictors < chain.frame.k].any()
        else len(rows)
    )
    if max(distinct, len(rows) // 10) < max(int(rank), 1) + SPARE_ROWS or not _holds(chain, index, coefficients):
        return None
    return chain.pin(index, coefficients)


def describe(chain: Chain, index: int) -> Notice:
    link, frame = chain.links[index], chain.frame
    assert link.pinned is not None
    others = [f"`{frame.names[j]}`" for j in link.predictors[link.pinned != 0] if j != frame.k]
    name = frame.names[link.response]
    if others:
        fact = f"`{name}` is an exact linear function of {listing(others)} wherever they are observed"
    else:
        value = -(chain.unscaling(link) @ _residual_vector(chain, index, link.pinned))[frame.k]
        fact = f"`{name}` is {number(value + 0.0)} wherever it is observed"
    return Notice("exact_identity", f"{fact}; the imputations keep to that, with no uncertainty about it")


def with_identities(chain: Chain) -> Constraints:
    """The system's constraints, plus each pinned link as an equality on every row with a missing cell in it."""
    frame, constraints = chain.frame, chain.frame.system.constraints
    pinned = [index for index, link in enumerate(chain.links) if link.pinned is not None]
    if not pinned:
        return constraints
    size = len(frame.cell_row)
    frame.write_cells(np.zeros(size))
    functions, places, names = [], [], []
    for index in pinned:
        vector = _residual_vector(chain, index, chain.links[index].pinned)  # type: ignore[arg-type]
        cells = np.flatnonzero(
            frame.has_equation & (vector[frame.cell_variable] != 0) & chain.active[frame.regime[frame.cell_row], index]
        )
        rows, owner = np.unique(frame.cell_row[cells], return_inverse=True)
        matrix = from_entries(vector[frame.cell_variable[cells]], owner, cells, (len(rows), size))
        functions.append(
            _on_data_scale(frame, scaled(matrix, columns=1 / frame.cell_spread), frame.matrix[rows] @ vector)
        )
        places.append(frame.order[rows])
        names += [f"`{frame.names[j]}`" for j in np.flatnonzero(vector) if j != frame.k]
    added = sum(function.size for function in functions)
    line = frame.structure.blocks[chain.links[pinned[0]].block].line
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
        own = links == code
        builder.add(entry_rows(matrix)[own], matrix.data[own], Curve.of(matrix.indices[own], (LINKS[code],)))
    return builder.build()


def _independent(constraints: Constraints, stated: int, names: str) -> Constraints:
    """Drop the identity rows that the model's own equalities already imply."""
    rows = np.flatnonzero(constraints.is_equality & ~constraints.function.nonlinear_rows())
    own = constraints.take(rows)
    # A stated rule and its identity are the same row; the stated one is the more exact.
    equalities = Equalities(own.function.linear, own.lower - own.function.constant, expendable=rows >= stated)
    if own.broken(equalities.point).any():
        raise EstimationError(f"the observed values of {names} obey an exact identity that the constraints contradict")
    return constraints.take(np.delete(np.arange(len(constraints)), np.delete(rows, equalities.independent)))
