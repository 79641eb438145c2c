"""The distribution of a numeric cell: the mixtures' average, corrected by how they did on held-out cells.

Three corrections are learned for each column. The distribution is cut to the column's range. Its quantiles are moved
so that held-out cells fall below each as often as they should. And where many cells share a value, such as 0, the
stretch of the mixtures' scale that holds as much mass is mapped onto that value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from emdsl.families.mixture.coding import Coder, Warp
from emdsl.numerics.arrays import Floats, Mask
from emdsl.numerics.intervals import interval_quantile

SCORES = np.linspace(-4, 4, 17)  # a cell's quantiles are kept at these normal scores, and are linear between them
FIRST_SCORES = np.array([-9, -4.4, -2.8, -1.7, -0.8, 0, 0.8, 1.7, 2.8, 4.4, 9])
LARGEST_SCORE = 5.0  # 32-bit probabilities end here
POINT_MASS_SHARE, POINT_MASS_CELLS = 0.05, 5
CELLS_FOR_SIGN = 30  # with this many observed cells and none negative, a missing one is not negative either
DRAWS_PER_CELL = 8
QUANTILE_PRIOR = 0.12  # the standard deviation of a quantile's correction near the median, in normal scores


@dataclass(frozen=True)
class WarpedNormals:
    """Weighted normal components on one scale. Arrays are (cells, components)."""

    warp: Warp  # from the standard scale to this one
    weights: Floats
    means: Floats
    deviations: Floats

    def take(self, cells: Mask | slice) -> Self:
        return replace(self, weights=self.weights[cells], means=self.means[cells], deviations=self.deviations[cells])

    def pooled(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the components together, (cells, 1) each."""
        total = self.weights.sum(axis=1, keepdims=True, dtype=float)
        mean = (self.weights * self.means).sum(axis=1, keepdims=True) / total
        squares = (self.weights * (self.deviations**2 + (self.means - mean) ** 2)).sum(axis=1, keepdims=True)
        return mean, np.sqrt(squares / total)

    def first_points(self) -> Floats:
        """(cells, FIRST_SCORES): the quantiles on the standard scale, if the components were one normal."""
        mean, deviation = self.pooled()
        return self.warp.backward(mean + deviation * FIRST_SCORES)

    def below(self, points: Floats) -> Floats:
        """(cells, points, components): each component's probability below `points`, (cells, points).

        The normal distribution function is approximated to 2e-4 by a tanh (Page, 1977), which is several times faster.
        """
        warped = np.clip(self.warp.forward(points), -1e6, 1e6).astype(np.float32)
        scores = warped[:, :, None] - self.means[:, None].astype(np.float32)
        scores /= self.deviations[:, None]
        shares = np.square(scores)
        shares *= 0.0356774
        shares += 0.7978846
        shares *= scores
        np.tanh(shares, out=shares)
        shares += 1
        shares /= 2
        return shares


@dataclass(frozen=True)
class CellMixtures:
    """Some cells of one variable, on the standard scale. The weights of all the parts add up to 1 for each cell."""

    parts: Sequence[WarpedNormals]

    def __len__(self) -> int:
        return len(self.parts[0].weights)

    def below(self, points: Floats) -> Floats:
        """(cells, points): the distribution function."""
        shares = np.zeros(points.shape)
        for part in self.parts:
            height = max(100_000 // (points.shape[1] * part.weights.shape[1]), 1)
            for start in range(0, len(self), height):
                run = slice(start, start + height)
                piece = part.take(run)
                shares[run] += (piece.below(points[run]) @ piece.weights[:, :, None])[:, :, 0]
        return shares

    def scores(self, points: Floats) -> Floats:
        return ndtri(np.clip(self.below(points), ndtr(-LARGEST_SCORE), ndtr(LARGEST_SCORE)))

    def first_points(self) -> Floats:
        """(cells, FIRST_SCORES): a first guess at the quantiles."""
        return np.sum([part.weights.sum(axis=1, dtype=float)[:, None] * part.first_points() for part in self.parts], 0)

    def quantiles(self, wanted: Floats, points: Floats, rounds: int = 2) -> Floats:
        """At the normal scores `wanted`, (cells, scores), from first guesses that span them, (cells, points)."""
        scores = self.scores(points)
        # The distribution function is evaluated at better and better guesses, and inverted between them.
        for guessed in (wanted[:, 1 - done % 2 :: 2] for done in range(rounds)):
            closer = interpolate(guessed, np.sort(scores, axis=1), np.sort(points, axis=1))
            points, scores = np.hstack([points, closer]), np.hstack([scores, self.scores(closer)])
        return interpolate(wanted, np.sort(scores, axis=1), np.sort(points, axis=1))

    def draws(self, generator: np.random.Generator, count: int) -> Floats:
        """(cells, count)."""
        weights = np.hstack([part.weights for part in self.parts]).astype(float)
        offsets = np.arange(len(self))[:, None]
        shares = (np.arange(count) + generator.random((len(self), 1))) / count
        chosen = np.searchsorted(np.cumsum(weights / weights.sum(axis=1, keepdims=True)), offsets + shares)
        chosen = np.clip(chosen - offsets * weights.shape[1], 0, weights.shape[1] - 1)
        drawn = generator.standard_normal(chosen.shape)
        for part in self.parts:
            in_part = np.nonzero((chosen >= 0) & (chosen < part.weights.shape[1]))
            at = in_part[0], chosen[in_part]
            drawn[in_part] = part.warp.backward(part.means[at] + part.deviations[at] * drawn[in_part])
            chosen = chosen - part.weights.shape[1]
        return drawn


@dataclass(frozen=True)
class Steps:
    """A non-decreasing map on the data's scale, with a flat stretch for each point mass and a jump beside it."""

    inputs: Floats  # (knots,). An end is flat if its last two outputs are equal, and otherwise goes on with slope 1
    outputs: Floats  # (knots,)

    @cached_property
    def _flat_ends(self) -> tuple[bool, bool]:
        return self.outputs[0] == self.outputs[1], self.outputs[-1] == self.outputs[-2]

    def forward(self, values: Floats) -> Floats:
        mapped = np.interp(values, self.inputs, self.outputs)
        if not self._flat_ends[0]:
            mapped += np.minimum(values - self.inputs[0], 0)
        return mapped if self._flat_ends[1] else mapped + np.maximum(values - self.inputs[-1], 0)

    def backward(self, values: Floats, side: str) -> Floats:
        """The least input that gives at least each value; or, for the side "right", the greatest that gives at most."""
        if side == "left":
            return -Steps(-self.inputs[::-1], -self.outputs[::-1]).backward(-values, "right")
        within = np.interp(values, self.outputs, self.inputs)
        below = -np.inf if self._flat_ends[0] else within + values - self.outputs[0]
        above = np.inf if self._flat_ends[1] else within + values - self.outputs[-1]
        return np.where(values < self.outputs[0], below, np.where(values >= self.outputs[-1], above, within))


@dataclass(frozen=True)
class Shape:
    """One numeric variable's corrections."""

    scores: Floats  # (SCORES,): the mixtures' own normal score at each of SCORES
    ends: tuple[float, float]  # where the mixtures are cut off, on the standard scale; perhaps infinite
    steps: Steps | None
    # For a logged column, on the standard scale: its largest observed value, and the length of one log unit.
    log_tail: tuple[float, float] | None = None

    def quantiles(self, cells: CellMixtures, intervals: Floats | None = None) -> Floats:
        """(cells, SCORES), on the standard scale. The steps are still to be applied.

        Censored cells have `intervals`, (cells, 2), to which their components are already cut.
        """
        quantiles = self._calibrated(cells) if intervals is None else cut_quantiles(cells, intervals)
        if self.log_tail is None:
            return quantiles
        # A heavy tail has no mean once it is exponentiated. Beyond the data, it goes on linearly instead.
        largest, unit = self.log_tail
        start = np.maximum(largest, quantiles[:, [len(SCORES) // 2]]) + unit / 4
        return np.minimum(quantiles, start) + unit * np.log1p(np.maximum(quantiles - start, 0) / unit)

    def _calibrated(self, cells: CellMixtures) -> Floats:
        finite = [end for end in self.ends if np.isfinite(end)]
        wanted = np.tile(self.scores.clip(0.01 - LARGEST_SCORE, LARGEST_SCORE - 0.01), (len(cells), 1))
        if finite:
            lower, upper = _end_scores(cells, self.ends).T
            wanted = interval_quantile(lower[:, None], np.maximum(upper, lower + 1e-3)[:, None], ndtr(wanted))
        if len(cells.parts) == 1 and (part := cells.parts[0]).weights.shape[1] == 1:
            return np.clip(part.warp.backward(part.means + part.deviations * wanted), *self.ends)
        points = np.hstack([cells.first_points(), np.tile(finite, (len(cells), 1))])
        return np.clip(cells.quantiles(wanted, points), *self.ends)


def cut_quantiles(cells: CellMixtures, intervals: Floats) -> Floats:
    """Uncorrected, since no held-out cell shows the shape inside an interval. Its ends make them slower to find."""
    quantiles = cells.quantiles(np.tile(SCORES, (len(cells), 1)), cells.first_points(), rounds=4)
    return np.clip(quantiles, *intervals.T[:, :, None])


def _end_scores(cells: CellMixtures, ends: tuple[float, float]) -> Floats:
    scores, finite = np.tile(ends, (len(cells), 1)), np.isfinite(ends)
    scores[:, finite] = cells.scores(scores[:, finite])
    # An end that is out of a cell's reach cuts nothing off.
    return np.where(scores * [-1, 1] > LARGEST_SCORE - 0.1, [-np.inf, np.inf], scores)


def interpolate(wanted: Floats, inputs: Floats, outputs: Floats) -> Floats:
    """`np.interp` in each row: `wanted` is (rows, points), and the others (rows, knots)."""
    rows = np.arange(len(inputs))[:, None]
    after = np.clip((inputs[:, None] < wanted[:, :, None]).sum(axis=2), 1, inputs.shape[1] - 1)
    start, gap = inputs[rows, after - 1], inputs[rows, after] - inputs[rows, after - 1]
    share = np.clip((wanted - start) / np.maximum(gap, 1e-200), 0, 1)
    return outputs[rows, after - 1] + share * (outputs[rows, after] - outputs[rows, after - 1])


def learn_steps(
    coder: Coder, cells: CellMixtures, actual: Floats, flexible: bool, generator: np.random.Generator
) -> Steps | None:
    """Match the quantiles of the held-out cells' draws to those of their `actual` values, (cells,), at point masses.

    Without `flexible`, only the levels and bounds that the model states can be masses.
    """
    if not len(actual):
        return None
    values, counts = np.unique(actual, return_counts=True)
    lower, upper = np.array(coder.variable.support).T
    if (lower == upper).all():  # a level that no held-out cell shows is rare, and not impossible
        values, counts = lower, np.array([(actual == value).sum() + 0.2 for value in lower])
        is_mass = np.ones(len(values), dtype=bool)
    else:
        is_mass = flexible & (counts >= max(POINT_MASS_SHARE * len(actual), POINT_MASS_CELLS))
        is_mass |= np.isin(values, lower[lower == upper]) | (np.isin(values, [lower, upper]) & (counts > 1))
    if not is_mass.any():
        return None
    after = np.cumsum(counts) / counts.sum()
    before = np.append(0.0, after[:-1])
    # The values beside a mass say where the rest resumes. A few more keep the rest in its place.
    beside = np.convolve(is_mass, [1, 1, 1])[1:-1] > 0
    rest = np.cumsum(counts * ~is_mass)
    beside[np.searchsorted(rest, rest[-1] * np.array([0.1, 0.3, 0.5, 0.7, 0.9]))] = True
    outputs = np.repeat(values[beside], 2)
    shares = np.column_stack([before, after])[beside].ravel()
    # Only a mass is flat at an end of the column.
    kept = np.ones(len(shares), dtype=bool)
    kept[[0, -1]] = is_mass[[0, -1]]
    drawn = coder.restored(np.quantile(cells.draws(generator, DRAWS_PER_CELL), shares[kept]))
    return Steps(drawn, outputs[kept])


def learn_ends(coder: Coder, steps: Steps | None, observed: Floats, flexible: bool) -> tuple[float, float]:
    """The column's range on the standard scale. An end with a point mass cuts nothing off: it takes what is beyond."""
    lower, upper = coder.variable.support[0][0], coder.variable.support[-1][1]
    if flexible and np.isinf(lower) and len(observed) >= CELLS_FOR_SIGN and observed.min() >= 0:
        lower = 0.0
    ends = np.array([lower, upper])
    if steps is not None:
        ends = np.array([steps.backward(ends[:1], "left")[0], steps.backward(ends[1:], "right")[0]])
    lower, upper = np.where(np.isinf(ends), ends, coder.standardised(ends)).tolist()
    return lower, upper


def learn_log_tail(coder: Coder, observed: Floats, flexible: bool) -> tuple[float, float] | None:
    if not flexible or coder.variable.link not in ("log", "log1p"):
        return None
    return float(coder.standardised(observed).max()), 1 / coder.spread


def held_out_scores(
    coder: Coder,
    cells: CellMixtures,
    actual: Floats,
    steps: Steps | None,
    ends: tuple[float, float],
    generator: np.random.Generator,
) -> Floats:
    """(cells,): the normal score of each `actual` value; at a point mass, a random one within it."""
    if steps is None:
        shares = cells.below(coder.standardised(actual)[:, None])[:, 0]
    else:
        stretch = np.column_stack([steps.backward(actual, "left"), steps.backward(actual, "right")])
        start, stop = cells.below(np.where(np.isinf(stretch), stretch, coder.standardised(stretch))).T
        shares = start + generator.random(len(actual)) * (stop - start)
    if np.isfinite(ends).any():
        lower, upper = ndtr(_end_scores(cells, ends)).T
        shares = (shares - lower) / np.maximum(upper - lower, 1e-6)
    return ndtri(np.clip(shares, 1e-6, 1 - 1e-6))


def calibrated_scores(held_out: Floats, prior: Floats = SCORES, student: bool = False) -> Floats:
    """(SCORES,): the quantiles of the `held_out` scores, shrunk to `prior` by as much as they are uncertain.

    With `student`, the tails are widened for the error in a spread that rests on these cells.
    """
    if (count := len(held_out)) < 2:
        return prior
    shares = ndtr(SCORES)
    observed = np.quantile(held_out, shares, method="median_unbiased")
    variances = shares * (1 - shares) * 2 * np.pi * np.exp(SCORES**2) / count
    # The spread first, which every quantile informs, and then what each quantile adds to that.
    spread = 1 + ((observed - prior) * prior / variances).sum() / ((prior**2 / variances).sum() + 200)
    trust = 1 / (1 + variances / (QUANTILE_PRIOR**2 * (0.25 + SCORES**2 / 2)))
    quantiles = spread * prior + trust * (observed - spread * prior)
    if student:
        quantiles *= np.divide(stdtrit(count - 1, shares), SCORES, out=np.ones(len(SCORES)), where=SCORES != 0)
    gaps = np.maximum(np.diff(quantiles), 0.02)
    quantiles = np.append(0, np.cumsum(gaps)) - gaps[: len(gaps) // 2].sum() + quantiles[len(gaps) // 2]
    return quantiles
