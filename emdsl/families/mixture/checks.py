"""What the mixtures, and the shrunk normal model, cannot take."""

from __future__ import annotations

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.mixture.constrained import binding_rows
from emdsl.families.mixture.variables import table_of
from emdsl.ir.system import System
from emdsl.notices import Notice, listing

FEWEST_OBSERVED = 5
MOST_COLUMNS = 3_000  # the covariance matrix is held whole


def unsupported(system: System, method: str) -> str | None:
    for equation in system.equations:
        start = f"line {equation.line}: `method {method}`"
        if equation.stacked:
            return f"{start} cannot fit `twoway`. Write `{', '.join(equation.stacked)} ~ 1`, or use `method ancova`"
        if equation.weights is not None:
            return (
                f"{start} learns each row's spread, and takes no `weights`. Name that column as a predictor instead, "
                "or use `method em`"
            )
    if len(variables := table_of(system).variables) > MOST_COLUMNS:
        return (
            f"line {system.equations[0].line}: one model takes at most {MOST_COLUMNS:,} columns, and this has "
            f"{len(variables):,}. Split them among several equations"
        )
    return _unsupported_on_gaps(system, method)


def _unsupported_on_gaps(system: System, method: str) -> str | None:
    """A cell with levels or gaps is fixed before the others, which serves only for inequalities within its row."""
    rows, cells = system.constraints, system.cells
    in_gaps, ranges = np.zeros(len(cells)), np.array([cells.lower, cells.upper])
    for name, kind in system.kinds.items():
        if len(kind.possible) > 1 and name in system.columns:
            gapped = system.columns[name].cells
            in_gaps[gapped], ranges[:, gapped] = (
                1.0,
                np.clip(ranges[:, gapped], kind.possible[0][0], kind.possible[-1][1]),
            )
    if not in_gaps.any():
        return None
    across = rows.attribute(lambda origin: origin.scope != "row").astype(bool) & binding_rows(system, ranges)
    pattern = rows.function.pattern()
    curved = rows.function.nonlinear_rows() & (np.diff(pattern.indptr) > 1)  # on one cell, it is what makes the gap
    held = (pattern @ in_gaps > 0) & (across | rows.is_equality | curved)
    if not held.any():
        return None
    return (
        f"line {rows.lines[np.argmax(held)]}: `method {method}` cannot meet a total, an equality or a nonlinear rule "
        "on a column with levels or gaps. Declare it with `var` and `integer` instead, or use `method em`"
    )


def check_observed(system: System) -> list[Notice]:
    """Raises unless every column has enough observed cells. Warns of two that are never observed together."""
    table, line = table_of(system), system.equations[0].line
    observed = ~np.isnan(table.values)
    for at, censoring in table.censoring.items():
        observed[:, at] |= ~np.isnan(censoring.lower)
    if system.sample_weights is not None:
        observed &= system.sample_weights[table.positions, None] > 0
    counts, names = observed.sum(axis=0), np.array([f"`{variable.name}`" for variable in table.variables])
    if (few := counts < FEWEST_OBSERVED).any():
        raise EstimationError(
            f"line {line}: too few observed values of {listing(names[few])} (as few as {counts.min()}). This model is "
            f"judged on cells that it holds out, so it needs {FEWEST_OBSERVED} in each column"
        )
    present, has_cells = observed.astype(np.float32), (table.cells >= 0).astype(np.float32)
    needed = has_cells.T @ present > 0
    if not len(apart := np.argwhere(np.triu((present.T @ present == 0) & (needed | needed.T)))):
        return []
    pairs = listing((f"{names[one]} with {names[other]}" for one, other in apart), len(apart))
    message = f"no row observes {pairs}, so they are taken to be related only through the other columns"
    return [Notice("never_together", f"line {line}: {message}")]
