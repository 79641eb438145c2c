"""A result as plain records for JSON, and as columns for frames and files."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.output import kinds
from emdsl.output.cells import FLAGS, CellTable, flag_names

if TYPE_CHECKING:
    from emdsl.compile.data import Data
    from emdsl.output.ranges import Ranges
    from emdsl.output.result import Part, Result

SCHEMA = 1
CELL_NUMBERS = ("value", "se", "lower", "upper")


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def to_json(record: Any) -> str:
    return json.dumps(record, allow_nan=False) + "\n"


def result_record(result: Result) -> dict[str, Any]:
    return {
        "schema": SCHEMA,
        **({} if result.written_model is None else {"written_model": result.written_model}),
        "method": result.method,
        "backend": result.backend,
        "se": result.settings.se,
        "level": result.settings.level,
        "point": result.settings.point,
        "mean_over_median": {name: finite(ratio) for name, ratio in result.mean_over_median.items()},
        "rss": finite(result.rss),
        "df": result.df,
        **likelihood_record(result.parts),
        "cell_count": result.cell_count,
        "unfilled": result.unfilled,
        "skipped": result.skipped,
        "repaired": result.repaired,
        "cells": cell_records(result),
        **({"disclosure": result.cell_ranges.counts()} if result.cell_ranges else {}),
        "coefficients": coefficient_records(result.parts),
        "constraints": result.constraint_records,
        "parts": [_part_record(part) for part in result.parts],
        "warnings": [{"code": warning.code, "message": warning.message} for warning in result.warnings],
    }


def _part_record(part: Part) -> dict[str, Any]:
    return {
        "group": dict(part.group),
        "family": part.family,
        "responses": [regression.response for regression in part.regressions],
        "backend": part.backend,
        "reason": part.reason,
        "cell_count": part.cell_count,
        "rss": finite(part.rss),
        "df": part.df,
        **likelihood_record([part]),
        **part.diagnostics,
    }


def likelihood_record(parts: Sequence[Part]) -> dict[str, Any]:
    """Means, covariances and iterations' traces belong to one group, so several groups have them only in `parts`."""
    found = [part.likelihood for part in parts if part.likelihood is not None]
    if not found:
        return {}
    values = [finite(likelihood.log_likelihood) for likelihood in found]
    record: dict[str, Any] = {
        "log_likelihood": None if None in values else sum(value or 0.0 for value in values),
        "iterations": max(likelihood.iterations for likelihood in found),
    }
    if all(part.group == parts[0].group for part in parts):
        record |= {"means": {}, "covariances": {}}
        for likelihood in found:
            for name, mean, row in zip(likelihood.names, likelihood.means, likelihood.covariances, strict=True):
                record["means"][name] = finite(mean)
                record["covariances"].setdefault(name, {}).update(zip(likelihood.names, map(finite, row), strict=True))
    if len(found) == 1 and found[0].trace:
        record["trace"] = list(found[0].trace)
    return record


def labels(data: Data, rows: Any) -> dict[str, list[str]]:
    names = data.model.labels or data.model.key
    return {name.name: data.table.texts(name.name, rows) if len(rows) else [] for name in names}


def cell_records(result: Result) -> list[dict[str, Any]]:
    cells, names = result.cell_table, result.source.variables
    numbers = zip(*(map(finite, getattr(cells, name).tolist()) for name in CELL_NUMBERS), strict=True)
    found = [
        {
            "row": row + 1,
            "variable": names[variable],
            **dict(zip(CELL_NUMBERS, figures, strict=True)),
            "flags": flag_names(bits),
        }
        for row, variable, figures, bits in zip(
            cells.row.tolist(), cells.variable.tolist(), numbers, cells.flags.tolist(), strict=True
        )
    ]
    for name, ends in (vars(result.cell_ranges) if result.cell_ranges else {}).items():
        for record, end in zip(found, ends.tolist(), strict=True):
            record[name] = finite(end)
    for name, texts in labels(result.source, cells.row).items():
        for record, text in zip(found, texts, strict=True):
            record.setdefault("labels", {})[name] = text
    kinds.describe_cells(found, result.source, cells, result.level_probabilities)
    return found


def cell_columns(cells: CellTable, data: Data, ranges: Ranges | None = None) -> dict[str, Any]:
    spelled = np.array([" ".join(flag_names(bits)) for bits in range(1 << len(FLAGS))], dtype=object)
    columns = {
        "variable": np.array(data.variables, dtype=object)[cells.variable].tolist(),
        **{name: np.where(np.isfinite(numbers := getattr(cells, name)), numbers, np.nan) for name in CELL_NUMBERS},
        **{name: np.where(np.isfinite(ends), ends, np.nan) for name, ends in (vars(ranges) if ranges else {}).items()},
        "flags": spelled[cells.flags].tolist(),
    }
    named = {
        f"{name}_label" if name in (*columns, "row") else name: texts for name, texts in labels(data, cells.row).items()
    }
    return kinds.text_columns({"row": cells.row + 1, **named, **columns}, data, cells)


def coefficient_records(parts: Sequence[Part]) -> list[dict[str, Any]]:
    return [
        {
            "response": regression.response,
            "term": term,
            "estimate": finite(estimate),
            "se": finite(se),
            "line": regression.line,
            **({"group": dict(part.group)} if part.group else {}),
        }
        for part in parts
        for regression in part.regressions
        for term, estimate, se in zip(regression.terms, regression.estimate, regression.se, strict=True)
    ]


def group_text(group: Any) -> str:
    return ", ".join(f"{name} {level}" for name, level in group.items())


def as_columns(found: Sequence[dict[str, Any]], kinds: dict[str, type]) -> dict[str, Any]:
    return {
        name: [record[name] for record in found]
        if kind is str
        else np.array([record[name] for record in found], dtype=kind)
        for name, kind in kinds.items()
    }


def coefficient_columns(result: Result) -> dict[str, Any]:
    found = coefficient_records(result.parts)
    groups = {"group": [group_text(record["group"]) for record in found]} if result.model.split_by else {}
    return groups | as_columns(found, {"response": str, "term": str, "estimate": float, "se": float, "line": int})


def constraint_columns(result: Result) -> dict[str, Any]:
    kinds = {"line": int, "text": str, "violation": float, "active": bool, "binding": int, "cost": float}
    return as_columns(result.constraint_records, kinds)
