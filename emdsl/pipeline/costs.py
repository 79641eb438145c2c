"""Whether each constraint binds, and how much better the fit would be without it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from emdsl.compile.names import constraint_statements
from emdsl.errors import EmdslError
from emdsl.family import families_of, family_for
from emdsl.inference.estimates import PartFit
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Mask
from emdsl.optimise.least_squares import direct_first
from emdsl.output.kinds import with_rule_records
from emdsl.parallel import for_workers
from emdsl.pipeline.plan import Plan
from emdsl.presolve.parts import split
from emdsl.presolve.reduce import Infeasible, presolve
from emdsl.settings import Settings

MOST_CELLS_PRICED = 1_000  # under `total`. Beyond this a fit takes seconds, and each line's cost would take one more


@dataclass(frozen=True)
class Solved:
    plan: Plan
    fits: Sequence[PartFit]
    fitted: Floats  # all cells, before any rounding
    final: Floats

    def medians(self) -> Floats:
        """A skewed cell's mean fits the equations worse than its median does, whatever the constraints."""
        return self.plan.gather(
            [fit.cells.value if fit.cells.median is None else fit.cells.median for fit in self.fits]
        )

    def rows_of(self, line: int) -> Mask:
        return self.plan.system.constraints.attribute(
            lambda origin: origin.statement.line == line and origin.statement.kind == "constraint"
        ).astype(bool)

    def binding(self) -> Mask:
        rows = self.plan.system.constraints
        reached = rows.function.value(self.fitted)
        near = rows.tolerance + 1e-9 * rows.function.magnitude(self.fitted)
        defining = rows.attribute(lambda origin: origin.helper).astype(bool) & rows.is_equality
        return ((reached <= rows.lower + near) | (reached >= rows.upper - near) | rows.is_equality) & ~defining


def constraint_records(solved: Sequence[Solved], settings: Settings | None) -> list[dict[str, Any]]:
    """Without `settings`, no cost is worked out."""
    model = solved[0].plan.data.model
    free_cells = sum(len(group.plan.presolved.system.cells) for group in solved)
    skipped = settings is not None and bool(model.totals) and free_cells > MOST_CELLS_PRICED
    settings = None if skipped else settings
    states = [(group.binding(), group.plan.system.constraints.violation(group.final)) for group in solved]
    records = []
    for statement in constraint_statements(model):
        line = statement.span.line
        rows = [group.rows_of(line) for group in solved]
        binding = [int((state[0] & chosen).sum()) for state, chosen in zip(states, rows, strict=True)]
        violation = max(float(state[1][chosen].max(initial=0.0)) for state, chosen in zip(states, rows, strict=True))
        active = [group for group, amount in zip(solved, binding, strict=True) if amount]
        cost = 0.0 if not active else None if settings is None else _cost(active, line, settings)
        records.append(_record(statement, violation, sum(binding), cost))
    for whole in model.integers:
        moved = 0
        for group in solved:
            cells = np.concatenate([group.plan.system.columns[name.name].cells for name in whole.columns])
            moved += int(np.count_nonzero(np.abs(group.final - group.fitted)[cells] > 1e-9))
        records.append(_record(whole, 0.0, moved, None))
    if model.integers and settings is not None:
        cost = _cost(solved, None, settings)
        for record in records[-len(model.integers) :]:
            record["cost"] = cost if record["active"] else 0.0
    for record in records if skipped else ():
        record["cost_skipped"] = record["cost"] is None
    records = with_rule_records(records, model, [group.plan.system for group in solved])
    return sorted(records, key=lambda record: record["line"])


def _record(statement: Any, violation: float, binding: int, cost: float | None) -> dict[str, Any]:
    line, text = statement.span.line, statement.text
    return {"line": line, "text": text, "violation": violation, "active": binding > 0, "binding": binding, "cost": cost}


def _cost(solved: Sequence[Solved], line: int | None, settings: Settings) -> float | None:
    """Of a line, or for None of the rounding. None where there is no fit to compare with, as when it runs away."""
    total = 0.0
    if any(group.plan.system.rules is not None for group in solved):
        return None
    try:
        for group in solved:
            system, values = group.plan.system, group.medians()
            values = values + (group.final - group.fitted) if line is None else values
            if line is not None:
                system = replace(system, constraints=system.constraints.take(np.flatnonzero(~group.rows_of(line))))
            total += sum(_rise(part, values[part.cells.id], settings) for part in _parts(system, group, settings))
    except (EmdslError, Infeasible):
        return None
    return max(total, 0.0) if np.isfinite(total) else None


def _parts(system: System, solved: Solved, settings: Settings) -> Iterator[System]:
    """Started from the fit, so that the search can only improve on it."""
    cells = replace(system.cells, start=solved.fitted, share=np.zeros(len(system.cells), dtype=bool))
    for part in split(
        presolve(replace(system, cells=cells), settings.clock).system,
        by_column=families_of(settings.method)[-1].joint_likelihood,
    ):
        if part.equations and len(part.cells):
            yield part


def _rise(system: System, values: Floats, settings: Settings) -> float:
    """How much worse these values fit than the system's own optimum."""
    settings, family = (
        replace(for_workers(settings), backend="auto", point="median"),
        family_for(settings.method, system),
    )
    family.check(system)
    return direct_first(partial(family.refit, system), settings).deviance(values, settings)
