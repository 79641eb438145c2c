"""`method em` for one joint block with many columns for its rows: a normal model with a shrunk covariance.

It is the mixture's own fallback, so the numerical work is in `emdsl.families.mixture.shrinkage`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from emdsl.families.mixture import MixtureFamily

if TYPE_CHECKING:
    from emdsl.ir.system import System

# Maximum likelihood serves up to MOST_COLUMNS, if each has ROWS_PER_COLUMN observed cells for every column. With only
# twice as many, its cells have double the squared error that the true parameters would give.
FEWEST_COLUMNS, MOST_COLUMNS, ROWS_PER_COLUMN = 10, 150, 2


class WideFamily(MixtureFamily):
    priority = 15
    usual_point = "median"
    flexible = False
    kind = "normal model with a shrunk covariance"

    def needed(self, system: System) -> bool:
        equations = system.equations
        if len(equations) < FEWEST_COLUMNS or len({equation.line for equation in equations}) > 1:
            return False
        if len(equations) > MOST_COLUMNS:
            return True
        rows = equations[0].rows
        height = len(system.table_rows if rows is None else rows)
        holes = max(len(system.columns[equation.response.column].cells_among(rows)) for equation in equations)
        return height - holes < ROWS_PER_COLUMN * len(equations[0].names)
