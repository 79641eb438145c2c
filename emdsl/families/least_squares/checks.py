"""What can be said of a least-squares problem before it is fitted."""

from __future__ import annotations

import numpy as np

from emdsl.errors import EstimationError
from emdsl.ir.kinds import censored_cells
from emdsl.ir.system import System
from emdsl.ir.transforms import LINKS
from emdsl.notices import Notice, listing


def incomplete_predictors(system: System) -> list[tuple[int, str]]:
    """The line and column of each. With any, the problem is that of equation (6) or (9), and not equation (1)."""
    return [
        (equation.line, piece.column)
        for equation in system.equations
        for piece in equation.predictors
        if system.has_unknown(equation, (piece,))
    ]


def has_linear_residuals(system: System) -> bool:
    """Whether each residual is linear in the coefficients and the cells, taken on their link scale."""
    for equation in system.equations:
        response = equation.response
        links = system.cells.link[system.unknown_in(equation, (response,))]
        if len(links) and (response.power != 1 or (links != LINKS.index(response.transform)).any()):
            return False
    return not incomplete_predictors(system)


def check_something_is_observed(system: System) -> None:
    in_constraints = np.bincount(system.constraints.function.pattern().indices, minlength=len(system.cells)) > 0
    for equation in system.equations:
        for piece in equation.pieces:
            column = system.columns[piece.column]
            cells = column.cells_among(equation.rows)
            if len(cells) == len(equation.select(column.values)) and not in_constraints[cells].any():
                is_censored = len(censored_cells(system, piece.column)) > 0
                raise EstimationError(
                    f"line {equation.line}: `{piece.column}` has no observed value on the rows of this equation, "
                    "so there is nothing to estimate it from" + ". `method em` learns from its bounds" * is_censored
                )


def no_equation_notices(system: System) -> list[Notice]:
    responses = {equation.response.column for equation in system.equations}
    if not (unexplained := [(line, name) for line, name in incomplete_predictors(system) if name not in responses]):
        return []
    names = listing(dict.fromkeys(f"`{name}`" for _, name in unexplained))
    message = (
        f"line {unexplained[0][0]}: no equation explains the incomplete predictor {names}, so its cells are read "
        "backwards off the regression and vary too much. Name it on the left too, or add the line `method em`"
    )
    return [Notice("no_equation", message)]
