"""Connect to a Dask cluster, or start a local one, and run independent tasks on it."""

from __future__ import annotations

import logging
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from emdsl.errors import EstimationError, UsageError, require
from emdsl.settings import Settings

POLL_SECONDS = 1.0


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
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or its status page takes port 8787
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
    with connect(settings) as client:
        yield from results_on(client, run, work, items, settings)


def results_on(
    client: Any, run: Callable[..., Any], work: Callable[[Any], Any], items: Sequence[Any], settings: Settings
) -> Iterator[Any]:
    """run(work, item) for each item, in order. The work is sent once, as a task, so that it outlives a worker."""
    from distributed import KilledWorker

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_first, _Parcel(work), pure=False)
    pending = deque(
        client.submit(_open, run, shared, _Parcel(item), pure=False, priority=-at) for at, item in enumerate(items)
    )
    while pending:
        seconds = min(settings.clock.remaining() or POLL_SECONDS, POLL_SECONDS)
        try:
            pending[0].exception(timeout=seconds)  # unlike `result`, it raises TimeoutError only for the wait
        except TimeoutError:
            continue
        except CancelledError:
            pass  # reported below
        try:
            answer = pending[0].result()
        except TimeoutError as error:
            raise EstimationError(
                f"a task on the cluster timed out by itself, not by --time-limit: {str(error) or 'it gave no cause'}. "
                "Check that every worker can reach the data"
            ) from error
        except (KilledWorker, CancelledError) as error:
            raise EstimationError(
                f"the cluster lost a task for good; its workers may need more memory ({type(error).__name__})"
            ) from error
        pending.popleft()
        yield answer


class _Parcel:
    """Keeps Dask from searching a task's arguments for other tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _first(parcel: _Parcel) -> _Parcel:
    return parcel


def _open(run: Callable[..., Any], work: _Parcel, item: _Parcel) -> Any:
    return run(work.content, item.content)
