"""What a family returns for one separate problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.ir.kinds import LevelProbabilities
from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from emdsl.family import Fitted

Coefficients = dict[tuple[int, str, str], float]  # by line, response and term


@dataclass(frozen=True)
class CellEstimates:
    """Arrays of shape (cells,), on the data's scale. NaN where there is no such number."""

    value: Floats
    se: Floats
    lower: Floats
    upper: Floats
    at_bound: Mask
    deduced: Mask
    undetermined: Mask
    # Each is None where it is `value` itself. They need not meet the constraints.
    mean: Floats | None = None
    median: Floats | None = None
    probabilities: tuple[LevelProbabilities, ...] = ()

    @staticmethod
    def bare(value: Floats) -> CellEstimates:
        se, lower, upper = np.full((3, len(value)), np.nan)
        at_bound, deduced, undetermined = np.zeros((3, len(value)), dtype=bool)
        return CellEstimates(value, se, lower, upper, at_bound, deduced, undetermined)

    def with_cells(self, cells: Ints, other: CellEstimates) -> CellEstimates:
        """A copy in which these cells have the other's estimates."""
        changed: dict[str, Any] = {}
        for name in ("value", "se", "lower", "upper", "at_bound", "deduced", "undetermined", "mean", "median"):
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine is not None or theirs is not None:
                changed[name] = (self.value if mine is None else mine).copy()
                changed[name][cells] = other.value if theirs is None else theirs
        return replace(self, **changed)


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
class FitSummary:
    """What a fit says of itself, apart from the cells."""

    rss: float  # NaN where the family has none
    df: int
    regressions: tuple[Regression, ...] = ()
    notices: tuple[Notice, ...] = ()
    likelihood: Likelihood | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # further keys for the part's JSON


@dataclass(frozen=True)
class PartFit:
    """The driver's record of one part."""

    system: System
    family: str
    backend: str
    reason: str
    rss: float
    df: int
    cells: CellEstimates
    regressions: tuple[Regression, ...] = ()
    notices: tuple[Notice, ...] = ()
    likelihood: Likelihood | None = None
    fitted: Fitted | None = None  # None where the parameters came from a saved fit
    diagnostics: dict[str, Any] = field(default_factory=dict)

    def with_coefficient_errors(self, draws: Sequence[Coefficients]) -> PartFit:
        """The coefficients' standard errors as their spread over these draws. An undetermined one stays without."""
        found = []
        for fitted in self.regressions:
            spread = np.std([[draw.get(key, np.nan) for key in fitted.by_name()] for draw in draws], axis=0, ddof=1)
            found.append(replace(fitted, se=np.where(np.isnan(fitted.se) | np.isnan(spread), fitted.se, spread)))
        return replace(self, regressions=tuple(found))

    def with_mean_coefficients(self, draws: Sequence[Coefficients]) -> PartFit:
        found = []
        for fitted in self.regressions:
            drawn = [[draw.get(key, estimate) for key, estimate in fitted.by_name().items()] for draw in draws]
            found.append(replace(fitted, estimate=np.mean(drawn, axis=0)))
        return replace(self, regressions=tuple(found))
