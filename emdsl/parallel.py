"""Run independent tasks here, in worker processes or on a Dask cluster. Results never depend on which."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

from emdsl.errors import EstimationError
from emdsl.settings import Clock, Settings

Item = TypeVar("Item")
Answer = TypeVar("Answer")
WORTH_PROCESSES = 8.0  # seconds of work left; starting workers costs a few


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    return _thread_pools().limit(limits=1, user_api="blas")


def for_workers(settings: Settings) -> Settings:
    """The settings for work that is itself one of several tasks."""
    return replace(settings, jobs=1, scheduler=None, progress=None)


def run_tasks(work: Callable[[Item], Answer], items: Sequence[Item], settings: Settings, label: str) -> list[Answer]:
    if len(items) == 1:
        return [alone(work, items[0])]
    answers: list[Answer] = []
    for answer in _answers(work, items, settings):
        answers.append(answer)
        if settings.progress is not None:
            settings.progress(label, len(answers), len(items))
    return answers


def alone(work: Callable[[Item], Answer], item: Item) -> Answer:
    # The number of BLAS threads changes the order of sums, and so the last digits.
    with one_blas_thread():
        return work(item)


def _answers(work: Callable[[Item], Answer], items: Sequence[Item], settings: Settings) -> Iterator[Answer]:
    if settings.scheduler is not None:
        from emdsl.cluster import map_tasks

        yield from map_tasks(alone, work, items, settings)
        return
    jobs, done, pace = settings.jobs or os.cpu_count() or 1, 0, float("inf")
    # Asked for several jobs, start them at once; otherwise only when the first tasks show that it pays.
    while done < len(items) and (
        jobs == 1 or (settings.jobs is None and (done < 2 or pace * (len(items) - done) < WORTH_PROCESSES))
    ):
        settings.clock.remaining()
        started = time.perf_counter()
        yield alone(work, items[done])
        done, pace = done + 1, min(pace, time.perf_counter() - started)
    if done < len(items):
        yield from _in_processes(work, items[done:], jobs, settings.clock)


def _in_processes(work: Callable[[Item], Answer], items: Sequence[Item], jobs: int, clock: Clock) -> Iterator[Answer]:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed

    tasks = (delayed(_in_time)(work, item, clock) for item in items)
    try:
        yield from Parallel(jobs, return_as="generator", max_nbytes=None)(tasks)
    except BrokenExecutor as error:
        codes = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
        raise EstimationError(
            f"a worker process died ({codes[1] if codes else type(error).__name__}), most likely for want of memory; "
            f"each of the {jobs} workers holds a copy of the data, so try --jobs 1"
        ) from error


def _in_time(work: Callable[[Item], Answer], item: Item, clock: Clock) -> Answer:
    clock.remaining()
    return alone(work, item)
