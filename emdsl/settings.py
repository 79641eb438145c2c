"""The options of a run, and its clock."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral

from emdsl.errors import TimeLimitError, UsageError
from emdsl.family import families_of

Progress = Callable[[str, int, int], None]  # what is being counted, how many are done, of how many


@dataclass(frozen=True)
class Clock:
    limit: float | None = None
    started: float = field(default_factory=time.time)  # wall time, so that it holds in other processes

    def remaining(self) -> float | None:
        """The seconds left. Raises once there are none."""
        if self.limit is None:
            return None
        left = self.limit - (time.time() - self.started)
        if left <= 0:
            raise TimeLimitError(f"the time limit of {self.limit:g} s passed before there was a result")
        return left


@dataclass(frozen=True)
class Settings:
    method: str = "ancova"
    backend: str = "auto"
    se: str = "hessian"
    level: float = 0.95
    replicates: int | None = None
    seed: int = 0
    jobs: int | None = None
    scheduler: str | None = None
    trace: bool = False
    clock: Clock = field(default_factory=Clock)
    progress: Progress | None = None
    point: str = ""  # "median" or "mean": the value of a skewed cell that is in no total. By default the method's own
    ranges: bool = False  # add each cell's least and greatest possible value
    on_conflict: str = "stop"  # or "skip" or "repair"
    censored_point: str = ""  # as `point`, for a censored cell: the mean, unless `point` was given as "median"

    def __post_init__(self) -> None:
        if not self.censored_point:
            object.__setattr__(self, "censored_point", self.point or "mean")
        if not self.point:
            object.__setattr__(self, "point", families_of(self.method)[-1].usual_point)
        for name, choices in (("point", ("median", "mean")), ("se", ("hessian", "bootstrap", "bayes"))):
            if getattr(self, name) not in choices:
                raise UsageError(f"--{name} must be one of {', '.join(choices)}, not `{getattr(self, name)}`")
        if self.on_conflict not in ("stop", "skip", "repair"):
            raise UsageError(f"--on-conflict must be one of stop, skip, repair, not `{self.on_conflict}`")
        if not 0 < self.level < 1:
            raise UsageError(f"--level must lie between 0 and 1, such as 0.95, not {self.level:g}")
        for name, least in (("replicates", 8), ("seed", 0), ("jobs", 1)):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, Integral) or value < least):
                raise UsageError(f"--{name} must be a whole number of at least {least}, not {value}")
        if self.clock.limit is not None and not self.clock.limit > 0:
            raise UsageError(f"--time-limit must be a positive number of seconds, not {self.clock.limit:g}")
