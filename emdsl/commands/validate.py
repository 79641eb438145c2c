"""`emdsl.validate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from emdsl.commands.hiding import FEWEST_LEFT, Holes, choose_hidden, groups_of_totals
from emdsl.commands.inputs import ModelLike, as_model, with_columns
from emdsl.commands.runs import Timeline, constant_groups, timeline_of
from emdsl.compile.coding import Levels, levels_of, read_data
from emdsl.compile.data import Data
from emdsl.compile.names import column_names
from emdsl.compile.totals import finest_in_table
from emdsl.compile.undecided import Conditions
from emdsl.errors import ConflictError, EmdslError, EstimationError, TimeLimitError, UsageError
from emdsl.inference.hessian import t_quantile
from emdsl.notices import Notice, count, listing
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.output.layout import Printable, Section, figure
from emdsl.output.records import SCHEMA, as_columns, finite
from emdsl.parallel import for_workers, run_tasks
from emdsl.pipeline.plan import make_plans
from emdsl.pipeline.run import reading_notices, run
from emdsl.settings import Clock, Progress, Settings
from emdsl.syntax import nodes
from emdsl.tables import ReadOptions, Table, open_table

Hidden = dict[str, Ints]  # rows, by the table's name for the column
Outcome = dict[str, Floats] | EmdslError  # for each column, (4, hidden cells): value, lower, upper, whether deduced


@dataclass(repr=False, eq=False)
class Validation(Printable):
    hide: float
    rounds: int
    level: float
    columns: list[str]
    records: list[dict[str, Any]]
    warnings: list[Notice]
    source: Table
    deduced: int = 0  # hidden cells, over all rounds, that constraints gave away and that are not scored

    @cached_property
    def scores(self) -> Any:
        """A frame with one row for each model and baseline."""
        kinds = {"model": str, "rmse": float, "mae": float, "coverage": float, "cells": int, "failed": int}
        kinds |= {"misclassified": float} if self._has_levels else {}
        return self.source.like(as_columns([{"misclassified": None} | record for record in self.records], kinds))

    @property
    def _has_levels(self) -> bool:
        return any("misclassified" in record for record in self.records)

    def to_dict(self) -> dict[str, Any]:
        head = {"schema": SCHEMA, "hide": self.hide, "rounds": self.rounds, "level": self.level}
        head["deduced"] = self.deduced
        return head | {"scores": self.records, "warnings": [vars(warning) for warning in self.warnings]}

    def sections(self) -> list[Section]:
        rows = [
            [
                record["model"] if len(record["model"]) <= 48 else "..." + record["model"][-45:],
                figure(record["rmse"], 3),
                figure(record["mae"], 3),
                "-" if record["coverage"] is None else f"{record['coverage']:.1%}",
                f"{record['cells']:,}",
                f"{record['failed']:,}",
            ]
            for record in self.records
        ]
        title = (
            f"Hid {100 * self.hide:g}% of the known cells of {listing(self.columns)}, in {count(self.rounds, 'round')}"
        )
        header = ["model", "RMSE", "MAE", f"in {100 * self.level:g}% interval", "cells", "failed rounds"]
        note = "Errors are in standard deviations of each column."
        if self._has_levels:
            header.append("wrong levels")
            for row, record in zip(rows, self.records, strict=True):
                row.append(f"{record['misclassified']:.1%}" if "misclassified" in record else "-")
        if self.deduced:
            note += f" Not scored: {count(self.deduced, 'hidden cell')} that the constraints deduce."
        return [Section(title, header, rows, "l" + "r" * (len(header) - 1), note)]


def validate(
    models: ModelLike | Sequence[ModelLike],
    data: Any,
    *,
    hide: float = 0.1,
    rounds: int = 10,
    method: str | None = None,
    backend: str = "auto",
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    read: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Hide the same known cells from each model, in patterns like the table's own holes, and score the imputations.

    Args:
        models: One model or several, each as text, a path or a parsed `Model`.
        data: The table, as for `solve`.
        hide: The share of the responses' known cells that each round hides.
        rounds: How many independent sets of cells are hidden.
        method: The method for every model, in place of its own.
        backend: The optimiser, or `auto`.
        params: Values for `param`s. Each model takes those that it declares.
        level: The level of the intervals whose coverage is counted.
        seed: Decides which cells are hidden.
        jobs: The number of worker processes. By default they start only when the work is long.
        scheduler: A Dask scheduler's address, or `local`.
        time_limit: Seconds for all rounds together.
        read: How to read a data file.
        progress: Called with a label, the tasks done and their number.
    """
    if not 0 < hide < 1:
        raise UsageError(f"--hide is a share between 0 and 1, such as 0.1, not {hide:g}")
    if not isinstance(rounds, Integral) or rounds < 1:
        raise UsageError(f"--rounds must be a whole number of at least 1, not {rounds}")
    settings = Settings(
        "ancova", backend, "hessian", level, None, seed, jobs, scheduler, False, Clock(time_limit), progress
    )
    parsed = _models(models, method, params or {})
    table = open_table(data, read, list(dict.fromkeys(name for model in parsed for name in column_names(model))))
    parsed = [with_columns(model, table.names) for model in parsed]
    contenders: dict[str, Data] = {}
    for number, model in enumerate(parsed, 1):
        name = (
            model.source.name
            if [other.source.name for other in parsed].count(model.source.name) == 1
            else f"model {number}"
        )
        contenders[name] = read_data(model, table)
        make_plans(contenders[name], settings.clock)  # a fault of the model itself is an error, not a failed round
        if model.constraints or model.integers or model.either_or or model.totals:
            # With no column, a `total` still says which rows are the finest and how the codes nest.
            totals = tuple(replace(total, columns=()) for total in model.totals)
            free = replace(model, constraints=(), integers=(), either_or=(), totals=totals)
            contenders[f"{name} without constraints"] = read_data(free, table)

    return score_on_hidden_cells(contenders, hide, rounds, settings)


def score_on_hidden_cells(contenders: dict[str, Data], hide: float, rounds: int, settings: Settings) -> Validation:
    """The rounds themselves, for named models that have read one table. The report runs them too."""
    level, seed, table = settings.level, settings.seed, next(iter(contenders.values())).table
    values, holes = _holes(list(contenders.values()))
    truth = {name: column for (name, column), scored in zip(values.items(), holes.scored, strict=True) if scored}
    levels = _levels(list(contenders.values()))
    chosen = (choose_hidden(holes, hide, np.random.default_rng([seed, index])) for index in range(rounds))
    masks = [dict(zip(values, map(np.flatnonzero, hidden.T), strict=True)) for hidden in chosen]
    tasks = [(name, mask) for name in contenders for mask in masks]
    answers = run_tasks(partial(_impute, contenders, list(truth), for_workers(settings)), tasks, settings, "Validating")
    outcomes = {name: answers[at * rounds : (at + 1) * rounds] for at, name in enumerate(contenders)}
    if holes.timeline is not None:
        outcomes["straight line"] = [_straight_lines(holes.timeline, values, mask, list(truth)) for mask in masks]
    finest = truth
    if any(data.model.totals for data in contenders.values()):  # rows of totals would inflate the mean
        may_hide = dict(zip(values, holes.may_hide.T, strict=True))
        finest = {name: np.where(may_hide[name], column, np.nan) for name, column in truth.items()}
    outcomes["column mean"] = [_column_means(finest, levels, mask, level) for mask in masks]
    warnings = [
        Notice(
            "failed_rounds",
            f"{name}: {len(failures)} of {count(rounds, 'round')} failed and are not scored. The first: {failures[0]}",
        )
        for name, answered in outcomes.items()
        if (failures := [outcome for outcome in answered if isinstance(outcome, EmdslError)])
    ]
    warnings += dict.fromkeys(notice for contender in contenders.values() for notice in reading_notices(contender))
    scored = _without_deduced(outcomes, masks, list(truth))
    deduced = sum(len(mask[name]) - len(left[name]) for mask, left in zip(masks, scored, strict=True) for name in truth)
    records = [_record(name, answered, scored, truth, levels) for name, answered in outcomes.items()]
    return Validation(hide, rounds, level, list(truth), records, warnings, table, deduced)


def _models(
    models: ModelLike | Sequence[ModelLike], method: str | None, params: Mapping[str, float]
) -> list[nodes.Model]:
    """Each model takes the params that it declares; one that none declares is an error."""
    found = [as_model(model, method) for model in (models if isinstance(models, list | tuple) else [models])]  # type: ignore[arg-type]
    if not found:
        raise UsageError("there is no model to validate")
    as_model(found[0], params={name: 0 for name in params if all(name not in model.params for model in found)})
    return [as_model(model, params={name: params[name] for name in params if name in model.params}) for model in found]


def _levels(contenders: list[Data]) -> dict[str, Levels]:
    """Of each column that has them, by the table's name for it. Models are compared on the same codes."""
    found: dict[str, Levels] = {}
    for data in contenders:
        for name, given in levels_of(data).items():
            other = found.setdefault(data.table.resolve(name) or name, given)
            if (other.names, other.values) != (given.names, given.values):
                raise UsageError(f"the models give `{name}` different levels, so validate them one at a time")
    return found


def _by_table_row(data: Data, values: Any, elsewhere: Any) -> Any:
    spread = np.full(data.table.n_rows, elsewhere)
    spread[data.rows] = values
    return spread


def _explained(data: Data) -> dict[str, Mask]:
    """For each response, the rows of the table on which an equation explains it."""
    found: dict[str, Mask] = {}
    finest = finest_in_table(data) if data.model.totals else None
    for equation in data.model.equations:
        for atom in equation.columns if isinstance(equation, nodes.TwoWay) else (equation.response,):
            if atom.name in data.variables:
                column = data.table.resolve(atom.name) or atom.name
                rows = _by_table_row(data, Conditions(data).settle(equation.where, finest)[0], False)
                found[column] = rows | found.get(column, False)
    return found


def _true_holes(data: Data, name: str) -> Mask:
    """Neither skipped nor censored. Those depend on a row's values, so they would steer which rows get hidden cells."""
    holes = np.isnan(data.numbers(name))
    if any(column.name == name for column in data.model.censored) and (limits := data.limits(name)) is not None:
        holes &= ~limits.censored
    for skip in data.model.skips:
        if any(column.name == name for column in skip.columns):
            holes &= ~Conditions(data).settle(skip.where)[0]
    return holes


def _holes(contenders: list[Data]) -> tuple[dict[str, Floats], Holes]:
    """Each variable's values, by the table's name for it, and its holes.

    The cells to score are the known ones that every model explains: in the incomplete columns, if there are any.
    """
    values: dict[str, Floats] = {}
    missing: dict[str, Mask] = {}
    for data in contenders:
        kept = np.zeros(data.table.n_rows, dtype=bool)  # rows outside `keep` read as missing, but are no holes
        kept[np.concatenate([group.rows for group in data.split()])] = True
        for name in data.variables:
            column = data.table.resolve(name) or name
            values.setdefault(column, _by_table_row(data, data.numbers(name), np.nan))
            absent = _by_table_row(data, _true_holes(data, name), False) & kept
            missing[column] = absent | missing.get(column, False)
    explained = [_explained(data) for data in contenders]
    shared = [name for name in explained[0] if all(name in responses for responses in explained)]
    shared = [name for name in shared if missing[name].any()] or shared
    known = {name: ~np.isnan(values[name]) & ~missing[name] for name in values}
    scorable = {name: np.all([known[name], *(responses[name] for responses in explained)], axis=0) for name in shared}
    scorable = {name: rows for name, rows in scorable.items() if rows.sum() > FEWEST_LEFT}
    if not scorable:
        raise UsageError("there are no cells to hide: no column with known values is a response in every model")
    holes = Holes(
        missing=np.column_stack(list(missing.values())),
        may_hide=np.column_stack(list((known | scorable).values())),
        scored=np.array([name in scorable for name in values]),
        groups=groups_of_totals(contenders, list(scorable)),
        timeline=timeline_of(contenders, list(values)),
        constants=constant_groups(contenders, list(values)),
    )
    return values, holes


def _impute(contenders: dict[str, Data], scored: list[str], settings: Settings, task: tuple[str, Hidden]) -> Outcome:
    data, hidden = contenders[task[0]], task[1]
    spelled = {data.table.resolve(name): name for name in data.variables}
    try:
        cells = run(
            data.hiding({spelled[name]: rows for name, rows in hidden.items() if name in spelled}),
            replace(settings, method=data.model.method),
        ).cell_table
    except TimeLimitError:
        raise
    except (EstimationError, ConflictError) as error:
        return error
    found = {}
    for name in scored:
        column = cells.take((cells.variable == data.variables.index(spelled[name])) & np.isin(cells.row, hidden[name]))
        found[name] = np.ones((4, len(hidden[name])))  # a cell that a conflict left empty is not scored
        unscored = column.has("deduced") | column.has("skipped")
        found[name][:, np.searchsorted(hidden[name], column.row)] = column.value, column.lower, column.upper, unscored
    return found


def _without_deduced(outcomes: dict[str, list[Outcome]], masks: list[Hidden], scored: list[str]) -> list[Hidden]:
    """The cells to score in each round. What any model deduced leaves every outcome, so that all share their cells."""
    remaining = []
    for index, mask in enumerate(masks):
        solved = [outcome for answered in outcomes.values() if isinstance(outcome := answered[index], dict)]
        kept = {name: ~np.any([outcome[name][3] for outcome in solved], axis=0) for name in scored}
        for outcome in solved:
            outcome.update({name: outcome[name][:3, kept[name]] for name in scored})
        remaining.append({name: mask[name][kept[name]] for name in scored})
    return remaining


def _column_means(truth: dict[str, Floats], levels: dict[str, Levels], hidden: Hidden, level: float) -> Outcome:
    """For a column with levels, its commonest one."""
    found = {}
    for name, values in truth.items():
        known = np.delete(values, hidden[name])
        known = known[~np.isnan(known)]
        half = t_quantile((1 + level) / 2, len(known) - 1) * known.std(ddof=1) * np.sqrt(1 + 1 / len(known))
        mean = known.mean()
        if name in levels:
            distinct, counts = np.unique(known, return_counts=True)
            mean, half = distinct[np.argmax(counts)], np.nan
        found[name] = np.repeat([[mean], [mean - half], [mean + half], [0.0]], len(hidden[name]), axis=1)
    return found


def _straight_lines(timeline: Timeline, values: dict[str, Floats], hidden: Hidden, scored: list[str]) -> Outcome:
    """Interpolation within each series, with no interval. A series with nothing left takes the column's mean."""
    table = np.column_stack(list(values.values()))
    for column, rows in zip(table.T, hidden.values(), strict=True):
        column[rows] = np.nan
    found = {}
    for name, given, line in zip(values, table.T, timeline.straight_lines(table).T, strict=True):
        if name in scored:
            points = np.nan_to_num(line[hidden[name]], nan=np.nanmean(given))
            found[name] = np.array([points, points * np.nan, points * np.nan, np.zeros(len(points))])
    return found


def _record(
    model: str, outcomes: Sequence[Outcome], masks: list[Hidden], truth: dict[str, Floats], levels: dict[str, Levels]
) -> dict[str, Any]:
    solved = [(outcome, mask) for outcome, mask in zip(outcomes, masks, strict=True) if isinstance(outcome, dict)]
    errors, covered, wrong = {}, {}, {}
    for name, values in truth.items():
        actual = np.concatenate([np.zeros(0), *(values[mask[name]] for _, mask in solved)])
        value, lower, upper = np.hstack([np.zeros((3, 0)), *(outcome[name] for outcome, _ in solved)])
        errors[name] = (value - actual) / (np.nanstd(values, ddof=1) or 1.0)
        wrong[name] = value != actual if name in levels else np.zeros(0, dtype=bool)
        if name in levels and not levels[name].ordered:
            errors[name] = np.zeros(0)
        rounding = 1e-9 * np.abs(actual)
        covered[name] = ((lower - rounding <= actual) & (actual <= upper + rounding))[~np.isnan(lower)]
    overall = _scores(*(np.concatenate(list(by_column.values())) for by_column in (errors, covered, wrong)))
    columns = {name: _scores(errors[name], covered[name], wrong[name]) for name in truth}
    overall["cells"] = sum(record["cells"] for record in columns.values())
    return {"model": model, **overall, "failed": len(outcomes) - len(solved), "columns": columns}


def _scores(errors: Floats, covered: Mask, wrong: Mask) -> dict[str, Any]:
    return {
        "rmse": finite(np.sqrt(np.mean(errors**2))) if len(errors) else None,
        "mae": finite(np.abs(errors).mean()) if len(errors) else None,
        "coverage": float(covered.mean()) if len(covered) else None,
        "cells": max(len(errors), len(wrong)),
        **({"misclassified": float(wrong.mean())} if len(wrong) else {}),
    }
