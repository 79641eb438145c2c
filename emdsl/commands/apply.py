"""`emdsl.apply`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from emdsl.commands.inputs import as_data, as_model, refuse_warnings
from emdsl.compile.bind import bind
from emdsl.compile.names import sides, spans_rows
from emdsl.errors import DataError, UsageError
from emdsl.families.least_squares.saved import fit_given
from emdsl.notices import Notice, listing
from emdsl.output.cells import CellTable
from emdsl.output.result import Result
from emdsl.output.saved import SavedFit, fit_record, read_fit
from emdsl.pipeline.cells import cell_table
from emdsl.pipeline.fitting import each_part
from emdsl.pipeline.plan import make_plan
from emdsl.pipeline.run import assemble, conclude
from emdsl.settings import Clock, Settings
from emdsl.syntax import Model, nodes
from emdsl.tables import ReadOptions


def apply(
    fit: Result | SavedFit | Mapping[str, Any] | str | os.PathLike[str],
    data: Any,
    *,
    totals: bool = False,
    backend: str = "auto",
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    strict: bool = False,
    time_limit: float | None = None,
    read: ReadOptions | None = None,
) -> Result:
    """Impute new rows with a fit: a Result, a saved file or its parsed JSON.

    Bounds and row rules hold. Totals and single cells belong to one table, so they hold only with `totals`.
    """
    if not isinstance(fit, Result | SavedFit | Mapping | str | os.PathLike):
        raise UsageError(f"a fit is a Result or the path of a saved one, not a {type(fit).__name__}")
    saved = fit if isinstance(fit, SavedFit) else read_fit(fit_record(fit) if isinstance(fit, Result) else fit)
    model, notices = _for_new_rows(as_model(saved.model, saved.method, saved.params | dict(params or {})), totals)
    settings = Settings(model.method, backend, level=level, jobs=1, clock=Clock(time_limit))
    source, solved = as_data(model, data, read), []
    for group in source.split():
        if (equations := saved.equations_of(group.group)) is None and model.equations:
            raise DataError(f"{group.row_name(0)}: the fit never saw the group {group.group_name()}")
        plan = make_plan(group, *bind(group, every_level=True))
        solved.append(conclude(plan, each_part(partial(fit_given, equations or []), [plan], settings)[0], settings))
    result = assemble(
        source, solved, CellTable.joined([cell_table(own, saved.ranges) for own in solved]), settings, costs=False
    )
    # A few new rows need not hold every case that the model provides for.
    result.warnings = [*notices, *(warning for warning in result.warnings if warning.code != "no_rows")]
    refuse_warnings(result.warnings, strict)
    return result


def _for_new_rows(model: Model, totals: bool) -> tuple[Model, list[Notice]]:
    for equation in model.equations:
        if isinstance(equation, nodes.TwoWay):
            raise UsageError(
                f"line {equation.span.line}: `twoway` has an effect for each row, so new rows need `emdsl solve`"
            )
    model = replace(model, starts=tuple(start for start in model.starts if isinstance(start.target, nodes.Name)))
    if totals:
        return model, []
    kept, skipped = [], []
    for constraint in model.constraints:
        relations = tuple(own for own in constraint.relations if not spans_rows(own.left, own.right))
        kept += [replace(constraint, relations=relations)] if relations else []
        skipped += [f"line {constraint.span.line}"] if spans_rows(*sides(constraint)) else []
    message = (
        f"the totals and single cells of {listing(skipped)} belong to the fitted table; --totals enforces them here"
    )
    return replace(model, constraints=tuple(kept)), [Notice("totals_skipped", message)] if skipped else []
