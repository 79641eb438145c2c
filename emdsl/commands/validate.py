"""`emdsl.validate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from emdsl.commands.inputs import ModelLike, as_model
from emdsl.compile.conditions import holds
from emdsl.compile.data import Data
from emdsl.compile.names import column_names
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
Outcome = dict[str, Floats] | EmdslError  # for each column: value, lower and upper, one to a row


@dataclass(repr=False, eq=False)
class Validation(Printable):
    hide: float
    rounds: int
    level: float
    columns: list[str]
    records: list[dict[str, Any]]
    warnings: list[Notice]
    source: Table

    @cached_property
    def scores(self) -> Any:
        """A frame with one row for each model and baseline."""
        kinds = {"model": str, "rmse": float, "mae": float, "coverage": float, "cells": int, "failed": int}
        return self.source.like(as_columns(self.records, kinds))

    def to_dict(self) -> dict[str, Any]:
        head = {"schema": SCHEMA, "hide": self.hide, "rounds": self.rounds, "level": self.level}
        return head | {"scores": self.records, "warnings": [vars(warning) for warning in self.warnings]}

    def sections(self) -> list[Section]:
        rows = [
            [
                own["model"] if len(own["model"]) <= 48 else "..." + own["model"][-45:],
                figure(own["rmse"], 3),
                figure(own["mae"], 3),
                "-" if own["coverage"] is None else f"{own['coverage']:.1%}",
                f"{own['cells']:,}",
                f"{own['failed']:,}",
            ]
            for own in self.records
        ]
        title = (
            f"Hid {100 * self.hide:g}% of the known cells of {listing(self.columns)}, in {count(self.rounds, 'round')}"
        )
        header = ["model", "RMSE", "MAE", f"in {100 * self.level:g}% interval", "cells", "failed rounds"]
        return [Section(title, header, rows, "lrrrrr", "Errors are in standard deviations of each column.")]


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
    """Hide the same known cells from each model, impute them, and score the result."""
    if not 0 < hide < 1:
        raise UsageError(f"--hide is a share between 0 and 1, such as 0.1, not {hide:g}")
    if not isinstance(rounds, Integral) or rounds < 1:
        raise UsageError(f"--rounds must be a whole number of at least 1, not {rounds}")
    settings = Settings(
        "ancova", backend, "hessian", level, None, seed, jobs, scheduler, False, Clock(time_limit), progress
    )
    parsed = _models(models, method, params or {})
    table = open_table(data, read, list(dict.fromkeys(name for model in parsed for name in column_names(model))))
    contenders: dict[str, Data] = {}
    for number, model in enumerate(parsed, 1):
        name = (
            model.source.name
            if [own.source.name for own in parsed].count(model.source.name) == 1
            else f"model {number}"
        )
        contenders[name] = Data(model, table)
        make_plans(contenders[name])  # a fault of the model itself is an error, not a failed round
        if model.constraints or model.integers:
            contenders[f"{name} without constraints"] = Data(replace(model, constraints=(), integers=()), table)

    truth, candidates = _candidates(list(contenders.values()))
    masks = [_hide(candidates, hide, np.random.default_rng([seed, index])) for index in range(rounds)]
    tasks = [(name, mask) for name in contenders for mask in masks]
    answers = run_tasks(partial(_impute, contenders, for_workers(settings)), tasks, settings, "Validating")
    outcomes = {name: answers[at * rounds : (at + 1) * rounds] for at, name in enumerate(contenders)}
    outcomes["column mean"] = [_column_means(truth, mask, level) for mask in masks]
    warnings = [
        Notice(
            "failed_rounds",
            f"{name}: {len(failures)} of {count(rounds, 'round')} failed and are not scored. The first: {failures[0]}",
        )
        for name, own in outcomes.items()
        if (failures := [outcome for outcome in own if isinstance(outcome, EmdslError)])
    ]
    warnings += dict.fromkeys(notice for own in contenders.values() for notice in reading_notices(own))
    records = [_record(name, own, masks, truth) for name, own in outcomes.items()]
    return Validation(hide, rounds, level, list(candidates), records, warnings, table)


def _models(
    models: ModelLike | Sequence[ModelLike], method: str | None, params: Mapping[str, float]
) -> list[nodes.Model]:
    """Each model takes the params that it declares; one that none declares is an error."""
    found = [as_model(model, method) for model in (models if isinstance(models, list | tuple) else [models])]  # type: ignore[arg-type]
    if not found:
        raise UsageError("there is no model to validate")
    as_model(found[0], params={name: 0 for name in params if all(name not in model.params for model in found)})
    return [as_model(model, params={name: params[name] for name in params if name in model.params}) for model in found]


def _explained(data: Data) -> dict[str, tuple[Floats, Mask]]:
    """Each response's values, and the rows on which an equation explains it."""
    found: dict[str, tuple[Floats, Mask]] = {}
    for equation in data.model.equations:
        for atom in equation.columns if isinstance(equation, nodes.TwoWay) else (equation.response,):
            column, rows = data.table.resolve(atom.name) or atom.name, holds(equation.where, data)
            found[column] = (data.numbers(atom.name), rows | found[column][1] if column in found else rows)
    return found


def _candidates(contenders: list[Data]) -> tuple[dict[str, Floats], Hidden]:
    """The known cells that every model explains: in the incomplete columns, if there are any."""
    explained = [_explained(data) for data in contenders]
    shared = [name for name in explained[0] if all(name in own for own in explained)]
    shared = [name for name in shared if np.isnan(explained[0][name][0]).any()] or shared
    rows = {
        name: np.flatnonzero(np.all([own[name][1] & ~np.isnan(own[name][0]) for own in explained], axis=0))
        for name in shared
    }
    rows = {name: own for name, own in rows.items() if len(own) > 2}
    if not rows:
        raise UsageError("there are no cells to hide: no column with known values is a response in every model")
    return {name: explained[0][name][0] for name in rows}, rows


def _hide(candidates: Hidden, share: float, generator: np.random.Generator) -> Hidden:
    sizes = {name: int(np.clip(round(share * len(rows)), 1, len(rows) - 2)) for name, rows in candidates.items()}
    return {name: np.sort(generator.choice(rows, sizes[name], replace=False)) for name, rows in candidates.items()}


def _impute(contenders: dict[str, Data], settings: Settings, task: tuple[str, Hidden]) -> Outcome:
    data, hidden = contenders[task[0]], task[1]
    spelled = {data.table.resolve(name): name for name in data.variables}
    try:
        cells = run(
            data.hiding({spelled[name]: rows for name, rows in hidden.items()}),
            replace(settings, method=data.model.method),
        ).cell_table
    except TimeLimitError:
        raise
    except (EstimationError, ConflictError) as error:
        return error
    found = {}
    for name, rows in hidden.items():
        own = cells.take((cells.variable == data.variables.index(spelled[name])) & np.isin(cells.row, rows))
        found[name] = np.array([own.value, own.lower, own.upper])
    return found


def _column_means(truth: dict[str, Floats], hidden: Hidden, level: float) -> Outcome:
    found = {}
    for name, rows in hidden.items():
        known = np.delete(truth[name], rows)
        known = known[~np.isnan(known)]
        half = t_quantile((1 + level) / 2, len(known) - 1) * known.std(ddof=1) * np.sqrt(1 + 1 / len(known))
        found[name] = np.repeat(known.mean() + np.array([[0.0], [-half], [half]]), len(rows), axis=1)
    return found


def _record(model: str, outcomes: Sequence[Outcome], masks: list[Hidden], truth: dict[str, Floats]) -> dict[str, Any]:
    solved = [(outcome, mask) for outcome, mask in zip(outcomes, masks, strict=True) if isinstance(outcome, dict)]
    errors, covered = {}, {}
    for name, values in truth.items():
        actual = np.concatenate([np.zeros(0), *(values[mask[name]] for _, mask in solved)])
        value, lower, upper = np.hstack([np.zeros((3, 0)), *(outcome[name] for outcome, _ in solved)])
        errors[name] = (value - actual) / (np.nanstd(values, ddof=1) or 1.0)
        rounding = 1e-9 * np.abs(actual)
        covered[name] = ((lower - rounding <= actual) & (actual <= upper + rounding))[~np.isnan(lower)]
    overall = _scores(np.concatenate(list(errors.values())), np.concatenate(list(covered.values())))
    columns = {name: _scores(errors[name], covered[name]) for name in truth}
    return {"model": model, **overall, "failed": len(outcomes) - len(solved), "columns": columns}


def _scores(errors: Floats, covered: Mask) -> dict[str, Any]:
    return {
        "rmse": finite(np.sqrt(np.mean(errors**2))) if len(errors) else None,
        "mae": finite(np.abs(errors).mean()) if len(errors) else None,
        "coverage": float(covered.mean()) if len(covered) else None,
        "cells": len(errors),
    }
