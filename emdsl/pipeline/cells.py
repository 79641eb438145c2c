"""Merge the parts' estimates into one table of cells, with their flags and the warning that those raise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emdsl.inference.estimates import CellEstimates
from emdsl.ir.system import HELPER, System
from emdsl.notices import Notice, count, listing
from emdsl.output.cells import CellTable, observed_range
from emdsl.output.kinds import with_kinds
from emdsl.pipeline.costs import Solved


def merged_estimates(solved: Solved, level: float) -> CellEstimates:
    """Of all the cells of a plan, before any rounding."""
    plan = solved.plan
    fixed = ~np.isnan(plan.presolved.values)
    merged = CellEstimates.bare(solved.fitted)
    merged.deduced[fixed], merged.se[fixed] = True, 0.0
    for fit in solved.fits:
        for name in ("se", "lower", "upper", "at_bound", "deduced", "undetermined"):
            getattr(merged, name)[fit.system.cells.id] = getattr(fit.cells, name)
    if any(fit.cells.mean is not None for fit in solved.fits):
        means = [fit.cells.value if fit.cells.mean is None else fit.cells.mean for fit in solved.fits]
        merged = replace(merged, mean=plan.gather(means))
    return merged if plan.rounded_rules is None else plan.rounded_rules.with_rounding_error(plan.system, merged, level)


def cell_table(solved: Solved, merged: CellEstimates, ranges: dict[str, tuple[float, float]] | None) -> CellTable:
    """`ranges` are the columns' observed ranges, where they are not those of this table."""
    plan, value = solved.plan, solved.final
    # Rounding can put a value just outside its interval.
    lower = np.where(merged.deduced, value, np.minimum(np.maximum(merged.lower, plan.as_stated.lower), value))
    upper = np.where(merged.deduced, value, np.maximum(np.minimum(merged.upper, plan.as_stated.upper), value))
    cells = flagged(plan.system, replace(merged, value=value, lower=lower, upper=upper), ranges)
    return with_kinds(cells, plan.system, plan.data, value)


def flagged(system: System, found: CellEstimates, ranges: dict[str, tuple[float, float]] | None) -> CellTable:
    cells, outside = system.cells, np.zeros(len(system.cells), dtype=bool)
    for name in system.variables:
        column = system.columns[name]
        if len(column.cells):
            least, most = ranges.get(name, (np.nan, np.nan)) if ranges else observed_range(column.values)
            outside[column.cells] = (found.value[column.cells] < least) | (found.value[column.cells] > most)
    marks = (found.at_bound, found.deduced, found.undetermined, outside & ~found.deduced)
    flags = sum(mark.astype(np.uint8) << position for position, mark in enumerate(marks))
    table = CellTable(cells.variable, cells.row, found.value, found.se, found.lower, found.upper, np.asarray(flags))
    return table.take(cells.variable != HELPER) if HELPER in cells.variable[-1:] else table


def undetermined_notices(cells: CellTable, variables: Sequence[str], total: int | None = None) -> list[Notice]:
    """With `total`, the cells are only the first of that many."""
    if not len(found := np.flatnonzero(cells.has("undetermined"))):
        return []
    names = listing((f"{variables[cells.variable[at]]}[{cells.row[at] + 1}]" for at in found), total or len(found))
    message = (
        f"the data and constraints do not determine {count(total or len(found), 'cell')}: {names}. "
        "Other values fit equally well, so these are arbitrary and have no standard error"
    )
    return [Notice("not_unique", message)]
