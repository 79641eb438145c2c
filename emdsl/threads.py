"""Short NumPy tasks on several threads of this process."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


def on_threads(work: Callable[[Item], Answer], items: Sequence[Item], jobs: int | None) -> list[Answer]:
    """The answers in order. The caller works too: threads that it woke before sleeping would queue for its core."""
    waiting, answers = deque(enumerate(items)), list[Any]([None] * len(items))

    def drain() -> None:
        try:
            while True:
                try:
                    at, item = waiting.popleft()
                except IndexError:
                    return
                answers[at] = work(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the other threads stop too

    count = (jobs or os.cpu_count() or 1) - 1
    helpers = [_helpers(count).submit(drain) for _ in range(min(count, len(items) - 1))]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return answers
