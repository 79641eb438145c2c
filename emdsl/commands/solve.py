"""`emdsl.solve`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from emdsl.commands.inputs import ModelLike, as_data, as_model, refuse_warnings
from emdsl.errors import UsageError
from emdsl.family import families_of
from emdsl.settings import Clock, Progress, Settings

if TYPE_CHECKING:
    from emdsl.output.result import Result
    from emdsl.tables import ReadOptions


def solve(
    model: ModelLike | Any = None,
    data: Any = None,
    *,
    method: str | None = None,
    backend: str = "auto",
    params: Mapping[str, float] | None = None,
    se: str = "hessian",
    level: float = 0.95,
    point: str | None = None,
    replicates: int | None = None,
    seed: int = 0,
    on_conflict: str = "stop",
    strict: bool = False,
    trace: bool = False,
    costs: bool = True,
    ranges: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    read: ReadOptions | None = None,
    partitions: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fit a model, and fill the missing cells. Given data alone, it fits the model that `init` writes.

    Args:
        model: A path, a text of several lines, or the result of `parse` or `load`.
        data: A path, a pandas, polars or Arrow frame, or a dict of columns.
        method: Overrides the model's `method` line.
        backend: The optimiser: "auto", or a name from `backends()`.
        params: New values for the model's `param` lines.
        se: How standard errors are found: "hessian", "bootstrap" or "bayes".
        level: The share of each cell's distribution that its interval holds.
        point: "median" or "mean", for a transformed cell that is in no total. A cell in a total is a mean.
            By default the median, but the mean under `method mixture`.
        replicates: How many bootstrap replicates, or posterior draws.
        seed: The same seed gives the same result, whatever `jobs` and `scheduler` are.
        on_conflict: Where constraints cannot hold: "stop", "skip" those cells, or "repair" observed ones.
        strict: Raise StrictError on any warning.
        trace: Keep the iterations of `method em`.
        costs: Price each binding constraint, by one more fit when the constraints are first looked at. A model
            that `solve` writes itself is not priced.
        ranges: Add the `least` and `greatest` value that the constraints alone allow each cell.
        jobs: How many cores to use. By default all, when it pays.
        scheduler: "local", or the address of a Dask cluster. A folder of Parquet files is then never loaded whole.
        time_limit: Seconds after which TimeLimitError is raised.
        read: How to read a file, where the guesses are wrong.
        partitions: The new folder to which such a folder is written, filled.
        progress: Called with what is being counted, how many are done, and of how many.
    """
    clock, partitioned = Clock(time_limit), is_partitioned(data, scheduler)

    def fit(model: ModelLike, data: Any) -> Result:
        parsed = as_model(model, method, params)
        settings = Settings(
            parsed.method, backend, se, level, replicates, seed, jobs, scheduler, trace, clock, progress, point or ""
        )
        settings = replace(settings, ranges=ranges, on_conflict=on_conflict)
        _check_options(settings, partitioned, partitions is not None)
        if partitioned:
            from emdsl.outofcore.driver import run_partitioned

            return run_partitioned(parsed, os.fspath(data), settings, partitions, strict)
        from emdsl.pipeline.run import run

        return run(as_data(parsed, data, read), settings)

    if model is None or data is None:
        from emdsl.commands.init import lone_data, solve_alone

        result = solve_alone(lone_data(model, data, scheduler), read, clock, fit)
        result.with_costs = False
    elif partitioned:
        return fit(model, data)
    else:
        result = fit(model, data)
        result.with_costs = costs
    refuse_warnings(result.warnings, strict)
    return result


def _check_options(settings: Settings, partitioned: bool, writes_partitions: bool) -> None:
    on_conflict = settings.on_conflict
    if settings.ranges and on_conflict != "stop":
        raise UsageError(
            f"--ranges needs the observed cells and all the rules to hold, so not --on-conflict {on_conflict}"
        )
    if settings.trace and not any(family.traces_iterations for family in families_of(settings.method)):
        raise UsageError("--trace shows the iterations of `method em`; add that line, or --method em")
    if partitioned and settings.ranges:
        raise UsageError("--ranges needs the whole table in memory; leave out --scheduler")
    if partitioned and on_conflict != "stop":
        raise UsageError(f"--on-conflict {on_conflict} needs the whole table in memory")
    if writes_partitions and not partitioned:
        raise UsageError("writing partitions needs a folder of Parquet files as the data, and a scheduler")


def is_partitioned(data: Any, scheduler: str | None) -> bool:
    return scheduler is not None and isinstance(data, str | os.PathLike) and os.path.isdir(data)
