"""The driver: the stages in order, for `check`, `solve`, `apply` and `draw`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from emdsl.backend import load_backend
from emdsl.compile.bind import bind
from emdsl.compile.coding import coding_notices
from emdsl.compile.data import Data
from emdsl.compile.spelling import file_notices, similar_levels, unmatched_texts
from emdsl.errors import DataError
from emdsl.inference.estimates import PartFit
from emdsl.notices import Notice
from emdsl.output.cells import CellTable, observed_range
from emdsl.output.result import Part, Result
from emdsl.output.saved import SavedFit
from emdsl.parallel import for_workers
from emdsl.pipeline.cells import cell_table, merged_estimates, undetermined_notices
from emdsl.pipeline.costs import Solved, constraint_records
from emdsl.pipeline.finishing import check_whole_numbers, finish
from emdsl.pipeline.fitting import PartSampler, apply_part, check_part, each_part, fit_part, sample_part
from emdsl.pipeline.on_conflict import Disputed, conflict_notices, is_skipped, repair, repair_records
from emdsl.pipeline.plan import Plan, make_plan, make_plans
from emdsl.pipeline.plausibility import added_fills, fills_of, mean_over_median, plausibility_notices
from emdsl.pipeline.ranges import cell_ranges
from emdsl.settings import Clock, Settings


def run_checks(data: Data, settings: Settings) -> list[Notice]:
    """Everything that `run` does before it fits."""
    plans, warnings = make_plans(data, settings.clock, settings.on_conflict == "skip"), reading_notices(data)
    for plan in plans:
        check_whole_numbers(plan, settings.clock)
    for plan, notices in zip(plans, each_part(check_part, plans, for_workers(settings)), strict=True):
        warnings += plan.located([*plan.notices, *(notice for part in notices for notice in part)])
    return warnings


def run(data: Data, settings: Settings) -> Result:
    if settings.backend != "auto":
        load_backend(settings.backend)
    data, repaired = repaired_if_asked(data, settings)
    plans = make_plans(data, settings.clock, settings.on_conflict == "skip")
    fits = each_part(fit_part, plans, settings, in_turn=settings.se != "hessian")
    solved = [conclude(plan, parts, settings) for plan, parts in zip(plans, fits, strict=True)]
    return assemble(data, solved, settings, repaired=repaired)


def run_saved(data: Data, saved: SavedFit, settings: Settings) -> Result:
    data, repaired = repaired_if_asked(data, settings)
    solved = []
    for group in data.split():
        if not (fit := saved.of_group(group.group)).families and data.model.equations:
            raise DataError(f"{group.row_name(0)}: the fit never saw the group {group.group_name()}")
        plan = make_plan(group, *bind(group, every_level=True), settings.clock, settings.on_conflict == "skip")
        solved.append(conclude(plan, each_part(partial(apply_part, fit), [plan], settings)[0], settings))
    return assemble(data, solved, settings, saved, repaired)


def prepare_draws(data: Data, settings: Settings) -> tuple[list[Plan], list[list[PartSampler]], list[Notice]]:
    plans, warnings = make_plans(data, settings.clock, settings.on_conflict == "skip"), reading_notices(data)
    samplers = each_part(sample_part, plans, replace(settings, scheduler=None))
    for plan, parts in zip(plans, samplers, strict=True):
        warnings += plan.located([*plan.notices, *(notice for part in parts for notice in part.notices)])
    return plans, samplers, list(dict.fromkeys(warnings))


def repaired_if_asked(data: Data, settings: Settings) -> tuple[Data, list[Disputed]]:
    return repair(data, settings.clock) if settings.on_conflict == "repair" else (data, [])


def conclude(plan: Plan, fits: Sequence[PartFit], settings: Settings) -> Solved:
    fitted = plan.gather([fit.cells.value for fit in fits])
    return Solved(plan, fits, fitted, finish(plan, fitted, settings))


def reading_notices(data: Data) -> list[Notice]:
    return [*file_notices(data), *similar_levels(data), *unmatched_texts(data), *coding_notices(data)]


def assemble(
    data: Data,
    solved: Sequence[Solved],
    settings: Settings,
    saved: SavedFit | None = None,
    repaired: Sequence[Disputed] = (),
) -> Result:
    tables, fills_by_group = [], []
    for group in solved:
        merged = merged_estimates(group, settings.level)
        tables.append(cell_table(group, merged, saved.ranges if saved else None))
        fills_by_group.append(fills_of(group.plan.system, merged, group.final, group.plan.as_stated.lower))
    cells, fills = CellTable.joined(tables), added_fills(fills_by_group)
    warnings = reading_notices(data)
    for group in solved:
        warnings += group.plan.located([*group.plan.notices, *(notice for fit in group.fits for notice in fit.notices)])
    skipped = [cell for group in solved for cell in group.plan.skipped]
    for at, name in enumerate(data.variables if skipped else ()):
        cells = cells.take(~((cells.variable == at) & is_skipped(skipped, name, cells.row)))
    warnings += conflict_notices(skipped, repaired)
    warnings += undetermined_notices(cells, data.variables)
    ranges = saved.ranges if saved else {name: observed_range(data.numbers(name)) for name in fills}
    warnings += plausibility_notices(fills, ranges)
    possible = None
    if settings.ranges:
        cells, possible, notices = cell_ranges([group.plan for group in solved], cells, settings)
        warnings += notices
    parts = [Part.of(group.plan.data.group, fit) for group in solved for fit in group.fits]
    return Result(
        model=data.model,
        settings=replace(settings, progress=None),
        parts=parts,
        warnings=list(dict.fromkeys(warnings)),
        source=data,
        cell_table=cells,
        skipped=[cell.record() for cell in skipped],
        repaired=repair_records(repaired, cells, data.variables),
        level_probabilities=[table for group in solved for fit in group.fits for table in fit.cells.probabilities],
        mean_over_median=mean_over_median(fills),
        cell_ranges=possible,
        fit_seconds=time.time() - settings.clock.started if saved is None else None,
        describe_constraints=partial(
            _constraints,
            solved,
            replace(settings, progress=None) if saved is None else None,
            time.time() - settings.clock.started,
        ),
    )


def _constraints(solved: Sequence[Solved], settings: Settings | None, spent: float, costs: bool) -> list[dict]:
    if settings is None or not costs:
        return constraint_records(solved, None)
    # The costs may be asked for long after the fit, so the clock goes on from where it stood.
    return constraint_records(solved, replace(settings, clock=Clock(settings.clock.limit, time.time() - spent)))
