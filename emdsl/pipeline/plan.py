"""Everything that comes before fitting: bind, presolve, and split into separate problems."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from emdsl.compile.bind import bind
from emdsl.compile.data import Data
from emdsl.family import families_of
from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats
from emdsl.pipeline.on_conflict import Disputed, skip_conflicts
from emdsl.pipeline.rounded_rules import RoundedRules
from emdsl.presolve.conflicts import explain
from emdsl.presolve.parts import split
from emdsl.presolve.reduce import NO_LIMIT, Infeasible, Presolved, presolve
from emdsl.settings import Clock


@dataclass(frozen=True)
class Plan:
    """For the whole table, or for one `split by` group."""

    data: Data
    system: System  # as the model states it, before the presolve
    presolved: Presolved
    parts: tuple[System, ...]
    notices: tuple[Notice, ...]
    as_stated: Presolved  # differs from `presolved` in leaving the rounded rules their tolerance
    rounded_rules: RoundedRules | None = None
    skipped: Sequence[Disputed] = ()  # cells that are fitted, but stay empty

    def gather(self, found: Sequence[Floats]) -> Floats:
        """The values of all cells, from the deduced ones and each part's own."""
        values = self.presolved.values.copy()
        for part, estimates in zip(self.parts, found, strict=True):
            values[part.cells.id] = estimates
        return values

    def located(self, notices: Iterable[Notice]) -> list[Notice]:
        group = self.data.group_name()
        return [
            replace(notice, message=f"{group}: {notice.message}") if group not in notice.message else notice
            for notice in notices
        ]


def make_plan(
    data: Data, system: System, notices: Sequence[Notice] = (), clock: Clock = NO_LIMIT, skip: bool = False
) -> Plan:
    system, skipped = skip_conflicts(data, system, clock) if skip else (system, [])
    try:
        presolved = as_stated = presolve(system, clock)
    except Infeasible as conflict:
        raise explain(system, data, suspects=conflict.rows, clock=clock) from None
    if (rounded := RoundedRules.of(system)) is not None:
        try:
            presolved = presolve(rounded.centred(system), clock)
        except Infeasible:
            rounded = None
    by_column = families_of(data.model.method)[-1].joint_likelihood
    # Rules tie equations together in ways that the constraints do not show.
    parts = split(presolved.system, by_column) if system.rules is None else [presolved.system]
    return Plan(
        data, system, presolved, tuple(parts), (*notices, *presolved.notices), as_stated, rounded, skipped=skipped
    )


def make_plans(data: Data, clock: Clock = NO_LIMIT, skip: bool = False) -> list[Plan]:
    return [make_plan(group, *bind(group), clock, skip) for group in data.split()]


def by_plan(plans: Sequence[Plan], items: Sequence[object]) -> list[list]:
    """One item for each part of each plan, regrouped by plan."""
    ends = np.cumsum([0, *(len(plan.parts) for plan in plans)])
    return [list(items[start:stop]) for start, stop in zip(ends, ends[1:], strict=False)]
