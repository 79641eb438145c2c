"""The distribution of a sequence of normal vectors: the errors of some equations, or the effects of a grouping.

A row holds `responses` values and then the incomplete predictors, `channels` in all. Response i has the error
e_i = z_i - sum of slope * predictor. A filter over the last few rows turns each error into an innovation, and a row's
innovations are normal with precision C'C, where C = diag(exp(d)) (I - L) and L is strictly lower triangular.

The parameters are, in order: d, the rows of L, the correlation's parameters, the slopes, and the weights' power less 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from emdsl.families.mixed import correlation
from emdsl.families.mixed.correlation import Dynamics
from emdsl.numerics.arrays import Floats, Ints

LOG_PRECISION_LIMIT = 12.0  # on d, for columns of unit spread
TREND_PRIOR = np.array([0.0, 1 / 1.5**2, 1 / 3.0**2])  # precisions about 0; at `ar1` the fast rate is not identified


@dataclass(frozen=True)
class RowPatterns:
    """The distinct situations that rows are in. Rows of one pattern share a filter."""

    lags: Floats  # (patterns, order): distances to the earlier rows
    log_weights: Floats  # (patterns,), about their mean
    counts: Floats  # (patterns,)


@dataclass(frozen=True)
class Whitening:
    """A process at given parameters. A window is a row and the `order` rows before it, (order + 1) * channels long."""

    parameters: Floats
    root: Floats  # C, (responses, responses)
    filters: Floats  # (patterns, responses, window)
    derivatives: Floats  # (patterns, filter parameters, window); each parameter moves one response's filter
    leading: Floats  # (patterns, responses): each filter's weight on its own response
    leading_derivatives: Floats  # (patterns, filter parameters), of its log

    @cached_property
    def precision(self) -> Floats:
        return self.root.T @ self.root


@dataclass(frozen=True)
class Process:
    """`prior_squares`, (responses,), and `prior_rows` add independent pseudo-rows to the innovations."""

    responses: int
    channels: int
    dynamics: Dynamics = "none"
    free_power: bool = False
    prior_squares: Floats | float = 0.0
    prior_rows: float = 0.0

    @property
    def order(self) -> int:
        return correlation.ORDER[self.dynamics]

    @cached_property
    def _ends(self) -> Ints:
        k = self.responses
        sizes = k, k * (k - 1) // 2, k * correlation.PARAMETERS[self.dynamics], k * (self.channels - k)
        return np.cumsum([0, *sizes, k * self.free_power])

    @cached_property
    def _below(self) -> tuple[Ints, Ints]:
        return np.tril_indices(self.responses, -1)

    @property
    def size(self) -> int:
        return int(self._ends[-1])

    @property
    def covariance_size(self) -> int:
        return int(self._ends[2])

    def correlations(self, parameters: Floats) -> Floats:
        """A view, (count, responses)."""
        return parameters[self._ends[2] : self._ends[3]].reshape(-1, self.responses)

    def slopes(self, parameters: Floats) -> Floats:
        """A view, (incomplete predictors, responses)."""
        return parameters[self._ends[3] : self._ends[4]].reshape(-1, self.responses)

    def powers(self, parameters: Floats) -> Floats:
        """A view, (responses,) or empty: the powers of the weights, less 1."""
        return parameters[self._ends[4] :]

    def root(self, parameters: Floats) -> Floats:
        triangle = np.eye(self.responses)
        triangle[self._below] = -parameters[self._ends[1] : self._ends[2]]
        return np.exp(parameters[: self.responses])[:, None] * triangle

    def covariance(self, parameters: Floats) -> Floats:
        """Of the innovations."""
        inverse = np.linalg.inv(self.root(parameters))
        return inverse @ inverse.T

    def with_covariance(self, parameters: Floats, covariance: Floats) -> Floats:
        root = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-14)))
        scale = np.diag(root)
        log_scale = np.clip(np.log(scale), -LOG_PRECISION_LIMIT, LOG_PRECISION_LIMIT)
        return np.concatenate([log_scale, -(root / scale[:, None])[self._below], parameters[self._ends[2] :]])

    def with_trend(self, parameters: Floats) -> tuple[Process, Floats]:
        """The same `ar1` process, as a starting point for `trend`."""
        rates = correlation.as_trend(self.correlations(parameters)).ravel()
        start = np.concatenate([parameters[: self._ends[2]], rates, parameters[self._ends[3] :]])
        return replace(self, dynamics="trend"), start

    def limits(self, patterns: RowPatterns) -> Floats:
        """(2, size)."""
        found = np.array([[-np.inf], [np.inf]]).repeat(self.size, axis=1)
        gaps = patterns.lags[:, :1]
        for end, limit in zip(found, correlation.limits(self.dynamics, gaps[np.isfinite(gaps)]), strict=True):
            self.correlations(end)[:] = limit[:, None]
        found[:, : self.responses] = [[-LOG_PRECISION_LIMIT], [LOG_PRECISION_LIMIT]]
        found[:, self._ends[4] :] = [[-3.0], [2.0]]
        return found

    def whitening(self, parameters: Floats, patterns: RowPatterns) -> Whitening:
        k, count = self.responses, len(patterns.counts)
        weights, changes = correlation.filters(self.dynamics, self.correlations(parameters), patterns.lags)
        if self.free_power:
            # Each row of a window is scaled by its own weight, so a free power is for independent rows only.
            half = 0.5 * patterns.log_weights[:, None, None]
            weights = weights * np.exp(half * self.powers(parameters)[:, None])
            changes = (weights * half)[None]
        errors = np.hstack([np.eye(k), -self.slopes(parameters).T])
        others = np.eye(self.channels)[k:, None, None, None, :]
        by_filter, by_slope = changes[..., None] * errors[:, None, :], -weights[..., None] * others
        of_leading = [changes[..., 0] / weights[..., 0], np.zeros(by_slope.shape[:3])]
        derivatives = [by_filter, by_slope]
        if self.free_power:
            derivatives.reverse()
            of_leading.reverse()
        window = (self.order + 1) * self.channels
        return Whitening(
            parameters,
            self.root(parameters),
            (weights[..., None] * errors[:, None, :]).reshape(count, k, window),
            np.concatenate(derivatives).swapaxes(0, 1).reshape(count, self.size - self.covariance_size, window),
            weights[..., 0],
            np.concatenate(of_leading).swapaxes(0, 1).reshape(count, -1),
        )

    def log_determinant(self, at: Whitening, patterns: RowPatterns) -> float:
        """Of the map from the responses to independent standard normals."""
        scales = at.parameters[: self.responses].sum() * patterns.counts.sum()
        return float(scales + patterns.counts @ np.log(at.leading).sum(axis=1))

    def log_prior(self, at: Whitening) -> float:
        value = self.prior_rows * at.parameters[: self.responses].sum()
        value -= 0.5 * np.sum(self.prior_squares * np.diag(at.precision))
        if self.dynamics == "trend":
            value -= 0.5 * np.sum(TREND_PRIOR @ self.correlations(at.parameters) ** 2)
        return float(value)

    def squares(self, at: Whitening, moments: Floats) -> Floats:
        """The innovations' sums of products, with the prior's, from those of each pattern's windows."""
        products = (at.filters @ moments @ at.filters.swapaxes(1, 2)).sum(axis=0)
        return (products + products.T) / 2 + self.prior_squares * np.eye(self.responses)

    def expected(self, at: Whitening, patterns: RowPatterns, moments: Floats) -> float:
        """EM's Q: the expected log posterior of complete data, up to a constant."""
        products = self.squares(at, moments) - self.prior_squares * np.eye(self.responses)
        return self.log_determinant(at, patterns) + self.log_prior(at) - 0.5 * float(np.sum(at.precision * products))

    def score(self, at: Whitening, patterns: RowPatterns, moments: Floats) -> tuple[Floats, Floats]:
        """The gradient of Q, which is that of the log posterior, and the information of complete data."""
        k, rows = self.responses, patterns.counts.sum() + self.prior_rows
        squares, scale = self.squares(at, moments), np.diag(at.root)
        rotated = at.root @ squares
        lengths = np.sum(rotated * at.root, axis=1)
        gradient = [rows - lengths, (scale[:, None] * rotated)[self._below]]
        information = [np.diag(rows + lengths), *(scale[i] ** 2 * squares[:i, :i] for i in range(1, k))]
        if self.size > self.covariance_size:
            column = np.arange(self.size - self.covariance_size) % k
            pulls = (at.precision @ at.filters @ moments)[:, column]
            slope = patterns.counts @ at.leading_derivatives - np.einsum("cpw,cpw->p", at.derivatives, pulls)
            curvature = np.tensordot(at.derivatives @ moments, at.derivatives, axes=([0, 2], [0, 2]))
            curvature *= at.precision[np.ix_(column, column)]
            curvature += (column[:, None] == column) * (
                (at.leading_derivatives.T * patterns.counts) @ at.leading_derivatives
            )
            if self.dynamics == "trend":
                prior = np.pad(np.repeat(TREND_PRIOR, k), (0, len(slope) - 3 * k))
                slope -= prior * at.parameters[self.covariance_size :]
                curvature += np.diag(prior)
            gradient.append(slope)
            information.append(curvature + 0.1 * np.eye(len(slope)))
        return np.concatenate(gradient), block_diag(*information)
