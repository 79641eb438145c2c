"""`method em` for one joint block with many columns for its rows: a normal model with a shrunk covariance.

It is the mixture's own fallback, so the numerical work is in `emdsl.families.mixture.shrinkage`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from emdsl.families.mixture import MixtureFamily
from emdsl.family import Fitted

if TYPE_CHECKING:
    from emdsl.ir.system import System
    from emdsl.settings import Settings

# With only two observed cells for each term, maximum likelihood doubles the cells' squared error. With very many
# columns it is slow as well, so it is kept only for a table with ample rows.
FEWEST_COLUMNS, ROWS_PER_TERM = 10, 2
MANY_COLUMNS, AMPLE_ROWS_PER_TERM = 300, 20


class WideFamily(MixtureFamily):
    priority = 15
    usual_point = "median"
    flexible = False
    kind = "normal model with a shrunk covariance"

    def needed(self, system: System) -> bool:
        equations = system.equations
        if len(equations) < FEWEST_COLUMNS or len({equation.line for equation in equations}) > 1:
            return False
        rows = equations[0].rows
        height = len(system.table_rows if rows is None else rows)
        holes = max(len(system.columns[equation.response.column].cells_among(rows)) for equation in equations)
        wanted = AMPLE_ROWS_PER_TERM if len(equations) > MANY_COLUMNS else ROWS_PER_TERM
        return height - holes < wanted * len(equations[0].names)

    def fit(self, system: System, settings: Settings) -> Fitted:
        from emdsl.families.wide.fit import WideFit

        return WideFit(system, settings, self.flexible)
