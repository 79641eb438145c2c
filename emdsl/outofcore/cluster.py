"""Connect to a Dask cluster, or start a local one, and run independent tasks on it."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from emdsl.errors import UsageError, require
from emdsl.settings import Settings


@contextmanager
def connect(settings: Settings) -> Iterator[Any]:
    distributed = require("distributed", "dask", "--scheduler")
    with ExitStack() as stack:
        address = settings.scheduler
        if address == "local":
            cluster = distributed.LocalCluster(
                n_workers=settings.jobs or os.cpu_count(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise UsageError(
                f"no Dask scheduler answers at `{address}` ({error}); `--scheduler local` starts one"
            ) from error
        yield client


def map_tasks(
    run: Callable[..., Any], work: Callable[[Any], Any], items: Sequence[Any], settings: Settings
) -> Iterator[Any]:
    """run(work, item) for each item, in order. The work, which may hold a table, is sent once."""
    with connect(settings) as client:
        shared = client.submit(_first, _Parcel(work), pure=False)
        for future in [client.submit(_open, run, shared, _Parcel(item), pure=False) for item in items]:
            while True:
                try:
                    yield future.result(timeout=settings.clock.remaining())
                    break
                except TimeoutError:
                    continue


class _Parcel:
    """Keeps Dask from searching a task's arguments for other tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _first(parcel: _Parcel) -> _Parcel:
    return parcel


def _open(run: Callable[..., Any], work: _Parcel, item: _Parcel) -> Any:
    return run(work.content, item.content)
