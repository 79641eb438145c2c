"""The driver of `solve`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from emdsl.backend import load_backend
from emdsl.compile.data import Data
from emdsl.compile.spelling import similar_levels, unmatched_texts
from emdsl.inference.estimates import PartFit
from emdsl.notices import Notice
from emdsl.output.cells import CellTable
from emdsl.output.result import Part, Result
from emdsl.pipeline.cells import cell_table, undetermined_notices
from emdsl.pipeline.costs import Solved, constraint_records
from emdsl.pipeline.finishing import finish
from emdsl.pipeline.fitting import each_part, fit_part
from emdsl.pipeline.plan import Plan, make_plans
from emdsl.settings import Clock, Settings


def run(data: Data, settings: Settings) -> Result:
    if settings.backend != "auto":
        load_backend(settings.backend)
    plans = make_plans(data)
    fits = each_part(fit_part, plans, settings, in_turn=settings.se != "hessian")
    solved = [conclude(plan, own, settings) for plan, own in zip(plans, fits, strict=True)]
    return assemble(data, solved, CellTable.joined([cell_table(own) for own in solved]), settings)


def conclude(plan: Plan, fits: Sequence[PartFit], settings: Settings) -> Solved:
    fitted = plan.gather([fit.cells.value for fit in fits])
    return Solved(plan, fits, fitted, finish(plan, fitted, settings))


def reading_notices(data: Data) -> list[Notice]:
    return [*(Notice("file", note) for note in data.table.notes), *similar_levels(data), *unmatched_texts(data)]


def assemble(data: Data, solved: Sequence[Solved], cells: CellTable, settings: Settings, costs: bool = True) -> Result:
    warnings = reading_notices(data)
    for own in solved:
        warnings += own.plan.located([*own.plan.notices, *(notice for fit in own.fits for notice in fit.notices)])
    warnings += undetermined_notices(cells, data.variables)
    parts = [Part.of(own.plan.data.group, fit) for own in solved for fit in own.fits]
    return Result(
        model=data.model,
        settings=replace(settings, progress=None),
        parts=parts,
        warnings=list(dict.fromkeys(warnings)),
        source=data,
        cell_table=cells,
        describe_constraints=partial(
            _constraints,
            solved,
            replace(settings, progress=None) if costs else None,
            time.time() - settings.clock.started,
        ),
    )


def _constraints(solved: Sequence[Solved], settings: Settings | None, spent: float, costs: bool) -> list[dict]:
    if settings is None or not costs:
        return constraint_records(solved, None)
    # The costs may be asked for long after the fit, so the clock goes on from where it stood.
    return constraint_records(solved, replace(settings, clock=Clock(settings.clock.limit, time.time() - spent)))
