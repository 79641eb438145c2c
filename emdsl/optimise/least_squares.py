"""Least squares behind the scenes, where only the minimum is wanted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from emdsl.compile.lower import Lowered, lower
from emdsl.errors import EstimationError, TimeLimitError
from emdsl.ir.system import System
from emdsl.optimise.search import Search
from emdsl.optimise.verify import Optimum
from emdsl.settings import Settings

Answer = TypeVar("Answer")


def least_squares(system: System, settings: Settings) -> tuple[Lowered, Optimum]:
    """The minimum alone, from one start."""
    lowered = lower(system)
    return lowered, Search(lowered.problem, system, lowered.scale, settings).run(thorough=False)


def direct_first(work: Callable[[Settings], Answer], settings: Settings) -> Answer:
    """`direct` needs no optimiser loaded, and the others step in where it fails."""
    if settings.backend == "auto":
        try:
            return work(replace(settings, backend="direct"))
        except TimeLimitError:
            raise
        except EstimationError:
            pass
    return work(settings)
