"""What an estimator returns for one separate problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Mask


@dataclass(frozen=True)
class CellEstimates:
    """On the data's scale. NaN where there is no such number."""

    value: Floats
    se: Floats
    lower: Floats
    upper: Floats
    at_bound: Mask
    deduced: Mask
    undetermined: Mask

    @staticmethod
    def bare(value: Floats) -> CellEstimates:
        numbers = (np.full(len(value), np.nan) for _ in range(3))
        flags = (np.zeros(len(value), dtype=bool) for _ in range(3))
        return CellEstimates(value, *numbers, *flags)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Regression:
    """One fitted equation."""

    response: str
    line: int
    terms: tuple[str, ...]
    estimate: Floats
    se: Floats


@dataclass(frozen=True)
class Likelihood:
    log_likelihood: float | None
    iterations: int
    names: tuple[str, ...]
    means: Floats
    covariances: Floats
    trace: tuple[dict[str, Any], ...] = ()


@dataclass(frozen=True)
class PartFit:
    system: System
    backend: str
    reason: str
    rss: float
    df: int
    cells: CellEstimates
    regressions: tuple[Regression, ...] = ()
    notices: tuple[Notice, ...] = ()
    likelihood: Likelihood | None = None
    parameters: Callable[[], dict[str, Any]] | None = None  # for a saved fit; computed only on request
    diagnostics: dict[str, Any] = field(default_factory=dict)
