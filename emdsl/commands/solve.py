"""`emdsl.solve`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from emdsl.commands.inputs import ModelLike, as_data, as_model, refuse_warnings
from emdsl.errors import UsageError
from emdsl.settings import Clock, Progress, Settings

if TYPE_CHECKING:
    from emdsl.output.result import Result
    from emdsl.tables import ReadOptions


def solve(
    model: ModelLike,
    data: Any,
    *,
    method: str | None = None,
    backend: str = "auto",
    params: Mapping[str, float] | None = None,
    se: str = "hessian",
    level: float = 0.95,
    replicates: int | None = None,
    seed: int = 0,
    strict: bool = False,
    trace: bool = False,
    costs: bool = True,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    read: ReadOptions | None = None,
    partitions: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fill the missing cells of `data`: a path, a pandas, polars or Arrow frame, or a dict of columns.

    With a `scheduler`, a folder of Parquet files is never loaded whole, and is written filled to the folder
    `partitions`.
    """
    model = as_model(model, method, params)
    settings = Settings(
        model.method, backend, se, level, replicates, seed, jobs, scheduler, trace, Clock(time_limit), progress
    )
    if trace and model.method != "em":
        raise UsageError("--trace shows the iterations of `method em`; add that line, or --method em")
    if is_partitioned(data, scheduler):
        from emdsl.outofcore.driver import run_partitioned

        return run_partitioned(model, os.fspath(data), settings, partitions, strict)
    if partitions is not None:
        raise UsageError("writing partitions needs a folder of Parquet files as the data, and a scheduler")
    from emdsl.pipeline.run import run

    result = run(as_data(model, data, read), settings)
    result.with_costs = costs
    refuse_warnings(result.warnings, strict)
    return result


def is_partitioned(data: Any, scheduler: str | None) -> bool:
    return scheduler is not None and isinstance(data, str | os.PathLike) and os.path.isdir(data)
