"""Which cells are given as conditional means."""

from __future__ import annotations

import numpy as np

from emdsl.ir.kinds import censored_in_system
from emdsl.ir.system import HELPER, System
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Mask, entry_rows, linked
from emdsl.settings import Settings


def _rows_in_means(system: System, medians: Floats | None) -> Mask:
    """The totals that reach a transformed cell. A one-sided total counts only where the `medians` break it."""
    rows, cells = system.constraints, system.cells
    pattern = rows.function.pattern()
    row_sets, cell_sets = linked(pattern)
    helpers = pattern @ (cells.variable == HELPER).astype(float) > 0
    totals = ~rows.function.nonlinear_rows() & ~helpers & np.isin(row_sets, cell_sets[cells.link > 0])
    two_sided = np.isfinite(rows.lower) & np.isfinite(rows.upper)
    if medians is None:
        return totals & two_sided
    table_rows, owner = cells.row[pattern.indices], entry_rows(pattern)
    across = np.bincount(owner, table_rows != table_rows[pattern.indptr[:-1][owner]], len(rows)) > 0
    return totals & (two_sided | (across & rows.broken(medians)))


def cells_in_means(system: System, point: str, medians: Floats | None = None) -> Mask:
    """(cells,): those that a total over transformed cells reaches; for `point` "mean", any constraint on such cells."""
    cells, pattern = system.cells, system.constraints.function.pattern()
    if not cells.link.any():
        return np.zeros(len(cells), dtype=bool)
    row_sets, cell_sets = linked(pattern)
    chosen = np.isin(cell_sets, row_sets[_rows_in_means(system, medians)])
    if point == "mean":
        bounded = np.isfinite([to_working(cells.link, cells.lower), to_working(cells.link, cells.upper)]).any(axis=0)
        constrained = bounded | (np.bincount(pattern.indices, minlength=len(cells)) > 0)
        chosen |= np.isin(cell_sets, cell_sets[constrained & (cells.link > 0)])
    return chosen


def asked_as_means(system: System, settings: Settings) -> Mask:
    """(cells,): those that the settings want as means, whatever the constraints."""
    asked = np.full(len(system.cells), settings.point == "mean")
    if settings.censored_point == "mean":
        for name in set(system.kinds) & set(system.columns):
            asked[censored_in_system(system, name)] = True
    return asked


def needs_means(system: System, point: str = "median", medians: Floats | None = None) -> bool:
    return bool(cells_in_means(system, point, medians).any())


def joint_mode_notice(system: System) -> Notice:
    """For where the means did not converge, and the most probable values are given instead."""
    lines = system.constraints.lines
    message = (
        f"line {lines.min() if len(lines) else system.equations[0].line}: the cells' means under the constraints did "
        "not converge, so these are their most probable values. Those put too much of a total on its largest cell; "
        "the average of `emdsl draw` does not"
    )
    return Notice("joint_mode", message)
