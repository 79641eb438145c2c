"""`emdsl.explain`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdsl.backend import load_backend
from emdsl.commands.inputs import ModelLike, as_data, as_model
from emdsl.compile.design import row_count
from emdsl.compile.names import constraint_statements
from emdsl.family import family_for
from emdsl.ir.system import System
from emdsl.notices import Notice, count, listing
from emdsl.output.layout import Printable, Section
from emdsl.output.records import SCHEMA, group_text
from emdsl.pipeline.plan import Plan, make_plans
from emdsl.pipeline.run import reading_notices
from emdsl.tables import ReadOptions

MOST_PARTS = 6


@dataclass(frozen=True, repr=False)
class Explanation(Printable):
    method: str
    missing: dict[str, int]
    deduced: int
    constraints: list[dict[str, Any]]
    parts: list[dict[str, Any]]
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        return {"schema": SCHEMA, **vars(self), "warnings": [vars(warning) for warning in self.warnings]}

    def sections(self) -> list[Section]:
        columns = listing((f"{amount:,} in {name}" for name, amount in self.missing.items() if amount), most=8)
        title = f"{count(sum(self.missing.values()), 'missing cell')}{': ' if columns else ''}{columns}"
        note = f"method {self.method}, {count(len(self.parts), 'separate problem')}"
        note += f"; the constraints alone fix {count(self.deduced, 'cell')}" if self.deduced else ""
        rows = [
            [str(line["line"]), line["text"], f"{line['relations']:,}", f"{line['kept']:,}"]
            for line in self.constraints
        ]
        found = [Section(title, note=note), Section("", ["line", "constraint", "relations", "kept"], rows, "rlrr")]
        if rows:
            found.append(Section(note="Relations that are not kept became bounds, fixed a cell or follow from others."))
        for number, part in enumerate(self.parts[:MOST_PARTS], 1):
            title = ", ".join(filter(None, [f"Problem {number}", group_text(part["group"])]))
            rows = [
                [str(equation["line"]), equation["response"], f"{equation['rows']:,}", f"{equation['coefficients']:,}"]
                for equation in part["equations"]
            ]
            lines = [
                f"unknowns: {count(part['cells'], 'cell')} ({part['bounded']:,} bounded) "
                f"and {count(part['coefficients'], 'coefficient')}",
                f"class: {part['class']}",
                *(f"  {cause}" for cause in part["causes"][:4]),
                f"backend: {part['backend']}, because {part['reason']}",
            ]
            found.append(Section(title, ["line", "response", "rows", "coefficients"], rows, "rlrr", "\n".join(lines)))
        if len(self.parts) > MOST_PARTS:
            found.append(Section(note=f"and {len(self.parts) - MOST_PARTS:,} more: --json lists them"))
        return found


def explain(
    model: ModelLike,
    data: Any,
    *,
    method: str | None = None,
    backend: str = "auto",
    params: Mapping[str, float] | None = None,
    read: ReadOptions | None = None,
) -> Explanation:
    """The compiled problem: its unknowns, equations, constraints and class, and the backend with the reason for it.

    Args:
        model: A path, a text of several lines, or the result of `parse` or `load`.
        data: A path, a pandas, polars or Arrow frame, or a dict of columns.
        method: Overrides the model's `method` line.
        backend: The optimiser: "auto", or a name from `backends()`.
        params: New values for the model's `param` lines.
        read: How to read a file, where the guesses are wrong.
    """
    model = as_model(model, method, params)
    if backend != "auto":
        load_backend(backend)
    source = as_data(model, data, read)
    plans = make_plans(source)
    constraints = [
        {
            "line": statement.span.line,
            "text": statement.text,
            "relations": sum(_rows_of(plan.system, statement.span.line) for plan in plans),
            "kept": sum(_rows_of(plan.presolved.system, statement.span.line) for plan in plans),
        }
        for statement in constraint_statements(source.model)
    ]
    return Explanation(
        method=model.method,
        missing={name: sum(len(plan.system.columns[name].cells) for plan in plans) for name in source.variables},
        deduced=sum(
            int((~np.isnan(plan.presolved.values) & (plan.system.cells.variable >= 0)).sum()) for plan in plans
        ),
        constraints=constraints,
        parts=[_part(plan, part, backend) for plan in plans for part in plan.parts],
        warnings=[*reading_notices(source), *(notice for plan in plans for notice in plan.located(plan.notices))],
    )


def _rows_of(system: System, line: int) -> int:
    return int((system.constraints.lines == line).sum())


def _part(plan: Plan, system: System, backend: str) -> dict[str, Any]:
    cells = system.cells
    equations = [
        {
            "line": equation.line,
            "response": equation.response.label,
            "rows": row_count(system, equation),
            "coefficients": len(equation.names),
        }
        for equation in system.equations
    ]
    record = {
        "group": plan.data.group,
        "cells": int((cells.variable >= 0).sum()),
        "bounded": int((np.isfinite(cells.lower) | np.isfinite(cells.upper)).sum()),
        "coefficients": sum(len(equation.names) for equation in system.equations),
        "equations": equations,
    }
    family = family_for(plan.data.model.method, system)
    described = family.describe(system, backend)
    return record | {
        "family": family.name,
        "class": described.kind,
        "causes": list(described.causes),
        "backend": described.backend,
        "reason": described.reason,
    }
