"""`emdsl.apply`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from emdsl.commands.inputs import as_data, as_model, refuse_warnings
from emdsl.compile.names import sides, spans_rows
from emdsl.errors import UsageError
from emdsl.notices import Notice, listing
from emdsl.output.result import Result
from emdsl.output.saved import SavedFit, fit_record, read_fit
from emdsl.pipeline.run import run_saved
from emdsl.settings import Clock, Settings
from emdsl.syntax import Model, nodes
from emdsl.tables import ReadOptions

# A few new rows need not hold every case that the model provides for, nor differ from each other.
FOR_WHOLE_TABLES = ("no_rows", "constant_fills")


def apply(
    fit: Result | SavedFit | Mapping[str, Any] | str | os.PathLike[str],
    data: Any,
    *,
    totals: bool = False,
    backend: str = "auto",
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    point: str | None = None,
    on_conflict: str = "stop",
    strict: bool = False,
    time_limit: float | None = None,
    read: ReadOptions | None = None,
) -> Result:
    """Impute new rows with a fit, estimating nothing. Bounds and row rules hold.

    Args:
        fit: A Result, the path of a saved fit, or its parsed JSON.
        data: A path, a pandas, polars or Arrow frame, or a dict of columns.
        totals: Enforce totals and constraints on single cells too. By default they belong to the fitted table.
        backend: The optimiser: "auto", or a name from `backends()`.
        params: New values for the model's `param` lines.
        level: The share of each cell's distribution that its interval holds.
        point: "median" or "mean", for a transformed cell that is in no total. By default, as in the fit.
        on_conflict: Where constraints cannot hold: "stop", "skip" those cells, or "repair" observed ones.
        strict: Raise StrictError on any warning.
        time_limit: Seconds after which TimeLimitError is raised.
        read: How to read a file, where the guesses are wrong.
    """
    if not isinstance(fit, Result | SavedFit | Mapping | str | os.PathLike):
        raise UsageError(f"a fit is a Result or the path of a saved one, not a {type(fit).__name__}")
    saved = fit if isinstance(fit, SavedFit) else read_fit(fit_record(fit) if isinstance(fit, Result) else fit)
    model = as_model(saved.model, saved.method, saved.params | dict(params or {}))
    model, notices = _for_new_rows(model, totals)
    point, censored_point = (saved.point, saved.censored_point) if point is None else (point, point)
    settings = Settings(
        model.method,
        backend,
        level=level,
        jobs=1,
        clock=Clock(time_limit),
        point=point,
        on_conflict=on_conflict,
        censored_point=censored_point,
    )
    result = run_saved(as_data(model, data, read, saved.reading), saved, settings)
    result.warnings = [*notices, *(warning for warning in result.warnings if warning.code not in FOR_WHOLE_TABLES)]
    refuse_warnings(result.warnings, strict)
    return result


def _for_new_rows(model: Model, totals: bool) -> tuple[Model, list[Notice]]:
    for equation in model.equations:
        if isinstance(equation, nodes.TwoWay) and not equation.series:
            raise UsageError(
                f"line {equation.span.line}: `twoway` has an effect for each row, so new rows need `emdsl solve`"
            )
    model = replace(model, starts=tuple(start for start in model.starts if isinstance(start.target, nodes.Name)))
    if totals:
        return model, []
    kept, skipped = [], []
    for constraint in model.constraints:
        relations = tuple(
            relation for relation in constraint.relations if not spans_rows(relation.left, relation.right)
        )
        kept += [replace(constraint, relations=relations)] if relations else []
        skipped += [f"line {constraint.span.line}"] if spans_rows(*sides(constraint)) else []
    message = (
        f"the totals and single cells of {listing(skipped)} belong to the fitted table; --totals enforces them here"
    )
    return replace(model, constraints=tuple(kept)), [Notice("totals_skipped", message)] if skipped else []
