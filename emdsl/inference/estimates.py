"""What an estimator returns for one separate problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Mask

Coefficients = dict[tuple[int, str, str], float]  # by line, response and term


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
        return CellEstimates(value, *numbers, *flags)


@dataclass(frozen=True)
class Regression:
    """One fitted equation."""

    response: str
    line: int
    terms: tuple[str, ...]
    estimate: Floats
    se: Floats

    def by_name(self) -> Coefficients:
        return {
            (self.line, self.response, term): value
            for term, value in zip(self.terms, self.estimate.tolist(), strict=True)
        }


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

    def with_coefficient_errors(self, draws: Sequence[Coefficients]) -> PartFit:
        """The coefficients' standard errors as their spread over these draws. An undetermined one stays without."""
        found = []
        for own in self.regressions:
            spread = np.std([[draw.get(key, np.nan) for key in own.by_name()] for draw in draws], axis=0, ddof=1)
            found.append(replace(own, se=np.where(np.isnan(own.se), np.nan, spread)))
        return replace(self, regressions=tuple(found))
