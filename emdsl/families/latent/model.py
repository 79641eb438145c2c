"""The model as a chain of regressions among normal variables, and the layout of its parameters.

A row is the vector (normal variables, covariates). Each regression explains one normal variable by covariates and
by normal variables earlier in the chain. The parameters are each regression's coefficients and, for an amount, its
log residual variance; then, for each ordered column, the logs of the gaps between its cut points. The variable behind
an outcome has residual variance 1 and its first cut point at 0, which fixes its scale and origin.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.families.latent.blocks import Key
from emdsl.families.latent.windows import Window
from emdsl.numerics.arrays import Floats, Ints, Mask, joined


@dataclass(frozen=True)
class Covariates:
    """The known columns of the design. Each enters as (value - centre) / spread."""

    names: tuple[str, ...]
    centre: Floats
    spread: Floats
    indicators: Mapping[str, tuple[str, float]]  # those that no equation writes out: a column, and its value


@dataclass(frozen=True)
class Regression:
    variable: int
    predictors: Ints  # into the row
    block: int
    has_variance: bool


@dataclass(frozen=True)
class Model:
    windows: tuple[Window, ...]
    covariates: Covariates
    regressions: tuple[Regression, ...]
    blocks: tuple[tuple[Key, ...], ...]  # the equations whose rows each block applies to
    enumerated: frozenset[str]  # columns whose outcome is a covariate, so that a missing one is tried at every level

    @cached_property
    def first(self) -> Ints:
        """(windows + 1,): each window's first normal variable."""
        return np.cumsum([0, *(window.size for window in self.windows)])

    @property
    def size(self) -> int:
        """The number of normal variables."""
        return int(self.first[-1])

    @property
    def width(self) -> int:
        return self.size + len(self.covariates.names)

    @cached_property
    def names(self) -> list[str]:
        """(width,)."""
        return [*(name for window in self.windows for name in window.names), *self.covariates.names]

    @cached_property
    def index(self) -> dict[str, int]:
        """Each column's window."""
        return {window.column: at for at, window in enumerate(self.windows)}

    @cached_property
    def window_of(self) -> Ints:
        """(size,)."""
        return np.repeat(np.arange(len(self.windows)), np.diff(self.first))

    @cached_property
    def variables(self) -> Ints:
        """(regressions,): the variable that each explains."""
        return np.array([regression.variable for regression in self.regressions], dtype=np.int64)

    @cached_property
    def has_variance(self) -> Mask:
        return np.array([regression.has_variance for regression in self.regressions], dtype=bool)

    @cached_property
    def dependent(self) -> Mask:
        """(size,): the variables that predict, or are predicted by, another. The rest are independent given a row."""
        found = np.zeros(self.size, dtype=bool)
        for regression in self.regressions:
            if len(earlier := regression.predictors[regression.predictors < self.size]):
                found[earlier] = found[regression.variable] = True
        return found

    @cached_property
    def starts(self) -> Ints:
        """(regressions + 1,): where each one's parameters start. The log gaps start at the last."""
        return np.cumsum(
            [0, *(len(regression.predictors) + regression.has_variance for regression in self.regressions)]
        )

    def coefficients(self, regression: int) -> slice:
        start = int(self.starts[regression])
        return slice(start, start + len(self.regressions[regression].predictors))

    @cached_property
    def log_variances(self) -> Ints:
        """The parameter of each regression that has a variance."""
        return self.starts[1:][self.has_variance] - 1

    @cached_property
    def gap_starts(self) -> Ints:
        """(windows + 1,): where each window's log gaps start, counted from the first gap."""
        return np.cumsum([0, *(max(len(window.outcomes) - 2, 0) * window.ordered for window in self.windows)])

    @property
    def parameter_count(self) -> int:
        return int(self.starts[-1] + self.gap_starts[-1])

    @cached_property
    def entries(self) -> tuple[Ints, Ints, Ints]:
        """For each coefficient: its parameter, its regression and its predictor."""
        sizes = [len(regression.predictors) for regression in self.regressions]
        parameters = np.delete(np.arange(self.starts[-1]), self.log_variances)
        predictors = joined([regression.predictors for regression in self.regressions], int)
        return parameters, np.repeat(np.arange(len(sizes)), sizes), predictors

    @cached_property
    def cumulation(self) -> Floats:
        """(1 + gaps, gaps): cut points are this times the gaps. Cut point 0 is the 0 that all windows share."""
        owner = np.repeat(np.arange(len(self.windows)), np.diff(self.gap_starts))
        return np.vstack([np.zeros(len(owner)), np.tril(owner[:, None] == owner)])

    def cut_points(self, window: int) -> Ints:
        """(outcomes - 1,): an ordered window's cut points, as positions in `Values.cuts`."""
        return np.append(0, 1 + np.arange(self.gap_starts[window], self.gap_starts[window + 1]))

    def unpack(self, theta: Floats) -> Values:
        parameters, regressions, predictors = self.entries
        slopes = np.zeros((len(self.regressions), self.width))
        slopes[regressions, predictors] = theta[parameters]
        variances = np.ones(len(self.regressions))
        variances[self.has_variance] = np.exp(theta[self.log_variances])
        gaps = np.exp(theta[self.starts[-1] :])
        return Values(slopes, variances, gaps, self.cumulation @ gaps)


@dataclass(frozen=True)
class Values:
    """The parameters, unpacked."""

    slopes: Floats  # (regressions, width)
    variances: Floats  # (regressions,)
    gaps: Floats  # (gaps,)
    cuts: Floats  # (1 + gaps,)
