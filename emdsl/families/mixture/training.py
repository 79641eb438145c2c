"""Fit an ensemble to a table: which mixtures to try, and how to weigh and correct them by held-out cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emdsl.families.mixture.calibration import (
    Shape,
    WarpedNormals,
    calibrated_scores,
    held_out_scores,
    learn_ends,
    learn_log_tail,
    learn_steps,
)
from emdsl.families.mixture.coding import IDENTITY, Coding, Variable, Warp, learn_coding, learn_warp
from emdsl.families.mixture.components import Mixtures
from emdsl.families.mixture.em import Estimate, Map, Sample, fit_mixtures, fit_normal, refined
from emdsl.families.mixture.ensemble import Ensemble, Layer, cell_mixtures, expected_points, warped
from emdsl.families.mixture.levels import learn_coefficients
from emdsl.families.mixture.predictions import Prediction, predict_observed
from emdsl.families.mixture.shrinkage import Shrinkage, ShrunkNormal, fit_shrunk, folds_of
from emdsl.families.mixture.stacking import Scores, stack
from emdsl.numerics.arrays import Floats, Ints, Mask

# How far each scale is moved towards normal scores, and the sizes of the mixtures on it for 700 rows or more.
PLAN = {0.0: (2, 5, 11, 24), 0.5: (1, 3, 7, 16, 36), 0.9: (1, 2, 4, 9, 18, 44)}
WIDE_STRENGTH = 0.7  # of a wide table's second scale
ROWS_PER_COMPONENT = 12
MOST_NORMAL_ROUNDS, LEAST_RIDGE = 41, 0.2
JUDGING_SHARE = 0.25  # of the rows: those that the mixtures' weights are chosen on
FEWEST_SCORED, MOST_SCORED = 500, 1_500  # rows
MOST_COORDINATES = 100  # for mixtures
ROWS_PER_COORDINATE = 12  # with fewer, one normal model is fitted with shrinkage
AFFORDABLE = 600  # the work for one row and component up to which no mixture is dropped
FACTOR_FLOOR = 0.4
LEAST_FLOOR, TIE_FLOOR = 2e-4, 0.006
# A row that is taken out has still helped to form the clusters, so its cells seem this much easier than they are.
OPTIMISM = 0.02
RESOLUTION = 0.05  # standard deviations: the likelihood is that of an interval this wide on each side


@dataclass(frozen=True)
class Candidate:
    """Mixtures on one scale, with their predictions of the held-out cells of each variable."""

    warps: tuple[Warp, ...]
    estimate: Estimate
    held_out: list[Prediction]
    shrunk: ShrunkNormal | None = None

    @property
    def mixtures(self) -> Mixtures:
        return self.estimate.mixtures


@dataclass(frozen=True)
class Training:
    ensemble: Ensemble
    sample: Sample  # on the standard scale
    normal: Mixtures  # one normal model on that scale
    shrunk: ShrunkNormal | None  # the same, where it was fitted with shrinkage


class _Candidates:
    """Fits the candidates to one sample, whose rows are in random order."""

    def __init__(self, coding: Coding, sample: Sample, flexible: bool) -> None:
        self.coding, self.sample, height = coding, sample, len(sample.matrix)
        self.plan, self.ridge = _plan(sample.matrix) if flexible else [], ridge_for(sample.matrix)
        self.floors = floors_for(coding, sample.matrix)
        self.is_wide = not self.plan or has_few_rows(sample.matrix)
        judging = max(round(JUDGING_SHARE * height), 1) if self.plan else height
        scored = np.arange(height)[: np.clip(judging, FEWEST_SCORED, MOST_SCORED)]
        self.folds = folds_of(np.arange(height)) if self.is_wide else [scored]
        self.scored = np.concatenate(self.folds)  # the rows whose cells are held out in turn
        self.judging = self.scored[:judging]

    def _warps(self, strength: float) -> tuple[Warp, ...]:
        return tuple(
            IDENTITY if coder.variable.levels else learn_warp(self.sample.matrix[:, span.start], strength)
            for coder, span in zip(self.coding.coders, self.coding.spans, strict=True)
        )

    def _warped(self, warps: Sequence[Warp]) -> Sample:
        return replace(self.sample, matrix=warped(self.coding, warps, self.sample.matrix))

    def _scored(self, warps: tuple[Warp, ...], sample: Sample, estimate: Estimate) -> Candidate:
        held_out = predict_observed(estimate, sample.matrix, self.scored, self.coding.spans, sample.each)
        return Candidate(warps, estimate, held_out)

    def one_normal(self, strength: float, earlier: Shrinkage | None = None) -> Candidate:
        sample = self._warped(warps := self._warps(strength))
        if not self.is_wide:
            return self._scored(warps, sample, fit_normal(sample, MOST_NORMAL_ROUNDS, self.ridge))
        shrunk, held_out = fit_shrunk(sample, self.folds, self.coding.spans, earlier)
        return Candidate(warps, Estimate(shrunk.normal, sample.weights[:, None]), held_out, shrunk)

    def mixtures(self, normal: Mixtures, task: tuple[tuple[float, list[int]], np.random.Generator]) -> Candidate:
        """`normal` is the one normal model on the standard scale."""
        (strength, sizes), generator = task
        sample, ridge, owner = self._warped(warps := self._warps(strength)), self.ridge + LEAST_RIDGE, self.coding.owner
        normal = fit_normal(sample, 3, ridge, normal).mixtures if strength else normal
        # Each mixture starts from clusters on a few of the variables.
        emphases = np.sqrt(generator.gamma(0.5, size=(len(sizes), len(warps))) / np.bincount(owner))[:, owner]
        estimate = fit_mixtures(sample, normal, sizes, emphases, self.floors, ridge, self.judging, generator)
        return self._scored(warps, sample, estimate)

    def layer(self, task: tuple[Candidate, Floats]) -> Layer:
        """Of the candidate's mixtures, those with some weight, now that the held-out cells have done their work."""
        candidate, weights = task
        estimate = candidate.estimate.take(used := weights.sum(axis=0) > 0)
        mixtures = estimate.mixtures
        if mixtures.sizes.max() > 1:
            mixtures = refined(self._warped(candidate.warps), estimate, self.floors, self.ridge + LEAST_RIDGE)
        return Layer(candidate.warps, mixtures, weights[:, used])


def train(
    variables: Sequence[Variable],
    table: Floats,
    weights: Floats,
    generator: np.random.Generator,
    flexible: bool = True,
    each: Map = map,
    each_scale: Map = map,
) -> Training:
    """`table` is (rows, variables), in random order. Without `flexible`, it gets one shrunk normal model."""
    coding, matrix = learn_coding(variables, table)
    fits = _Candidates(coding, Sample(matrix, weights / weights.mean(), each), flexible)
    candidates = [plain := fits.one_normal(0.0)]
    if flexible and plain.shrunk is not None:
        candidates.append(fits.one_normal(WIDE_STRENGTH, plain.shrunk.shrinkage))
    tasks = list(zip(fits.plan, generator.spawn(len(fits.plan)), strict=True))
    candidates += each_scale(partial(fits.mixtures, plain.mixtures), tasks)

    scored, judging = fits.scored, fits.judging
    if np.ptp(weights):
        candidates, scored = _resampled(candidates, scored, np.isnan(table), weights)
        judging = scored[np.isin(scored, judging)]
    scores = [_scores(candidates, at, matrix[judging, span]) for at, span in enumerate(coding.spans)]
    ends = np.cumsum([len(candidate.mixtures.sizes) for candidate in candidates])[:-1]
    shares = np.split(stack(scores, np.isnan(table).mean(axis=0) + 0.001), ends, axis=1)
    used = [(candidate, share) for candidate, share in zip(candidates, shares, strict=True) if share.any()]
    shapes, logits = _corrections(coding, used, table, scored, flexible, generator)
    ensemble = Ensemble(coding, tuple(each_scale(fits.layer, used)), shapes, logits)
    return Training(ensemble, replace(fits.sample, each=map), plain.mixtures, plain.shrunk)


def _resampled(
    candidates: Sequence[Candidate], scored: Ints, holes: Mask, weights: Floats
) -> tuple[list[Candidate], Ints]:
    """The held-out rows, each repeated in proportion to its weight, so that what they teach is weighted too."""
    ends = np.cumsum(weights[scored])
    chosen = np.searchsorted(ends, (np.arange(len(scored)) + 0.5) * ends[-1] / len(scored))
    cells = [(np.cumsum(seen) - 1)[chosen[seen[chosen]]] for seen in ~holes[scored].T]
    return [
        replace(one, held_out=[prediction.take(at) for prediction, at in zip(one.held_out, cells, strict=True)])
        for one in candidates
    ], scored[chosen]


def has_few_rows(matrix: Floats) -> bool:
    height, width = matrix.shape
    return width > 5 and height < ROWS_PER_COORDINATE * width


def ridge_for(matrix: Floats) -> float:
    """The weight, in rows, of a prior that the coordinates are uncorrelated. It fades as the rows outnumber them."""
    height, width = matrix.shape
    return float(np.clip((8 * width / height) ** 2, 1e-3, width))


def _plan(matrix: Floats) -> list[tuple[float, list[int]]]:
    """The scales and their mixtures' sizes, as the rows support and the time allows."""
    height, width = matrix.shape
    if width > MOST_COORDINATES:
        return []
    work = 50 + width**2 / 10 + float(np.mean(np.isnan(matrix).sum(axis=1) ** 3.0)) / 3
    growth = min((height / 700) ** (1 / 3), 1.0) * min(AFFORDABLE / work, 1.0)
    most = max(height // ROWS_PER_COMPONENT, 1)
    plan = []
    for strength, sizes in PLAN.items():
        scaled = [min(max(round(size * growth), min(size, 3)), most) for size in sizes]
        plan.append((strength, [size for at, size in enumerate(scaled) if size > 2 or size not in scaled[:at]]))
    return plan


def floors_for(coding: Coding, matrix: Floats) -> Floats:
    """(coordinates,): variances that grow with the chance that two cells of the column are equal."""
    floors = np.full(matrix.shape[1], FACTOR_FLOOR)
    for at in coding.numbers:
        values = matrix[:, coding.spans[at].start]
        counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
        floors[coding.spans[at]] = LEAST_FLOOR + TIE_FLOOR * ((counts / counts.sum()) ** 2).sum()
    return floors


def _scores(candidates: Sequence[Candidate], variable: int, actual: Floats) -> Scores:
    """`actual`, (rows, coordinates), is of the first of the rows that were held out."""
    actual, errors, likelihoods = actual[~np.isnan(actual[:, 0])], [], []
    for candidate in candidates:
        held_out, warp, add_up = (
            candidate.held_out[variable].take(slice(len(actual))),
            candidate.warps[variable],
            candidate.mixtures.add_up,
        )
        means = add_up(held_out.weights[:, None] * held_out.means).astype(float)
        if warp is not IDENTITY:  # three-point Gauss-Hermite, on the mixture's mean and variance
            squares = add_up(held_out.weights * (held_out.variances + held_out.means[:, 0] ** 2))[:, None]
            reach = np.sqrt(3 * np.maximum(squares - means**2, 0))
            means = (warp.backward(means - reach) + 4 * warp.backward(means) + warp.backward(means + reach)) / 6
        errors.append(means - actual[:, :, None])
        normals = WarpedNormals(
            warp, held_out.weights, held_out.means[:, 0], np.sqrt(held_out.variances).astype(np.float32)
        )
        below = normals.below(actual[:, :1] + [-RESOLUTION, RESOLUTION])
        likelihoods.append(add_up(held_out.weights * (below[:, 1] - below[:, 0])) + 1e-5)
    return Scores(np.concatenate(errors, axis=2), np.hstack(likelihoods))


def _corrections(
    coding: Coding,
    weighted: Sequence[tuple[Candidate, Floats]],
    table: Floats,
    scored: Ints,
    flexible: bool,
    generator: np.random.Generator,
) -> tuple[dict[int, Shape], dict[int, Floats]]:
    """Each number's shape, and each factor's coefficients."""
    layers = [Layer(candidate.warps, candidate.mixtures, weights) for candidate, weights in weighted]
    logits, limits, scores = {}, {}, {}
    for at, (coder, values) in enumerate(zip(coding.coders, table.T, strict=True)):
        predictions = [candidate.held_out[at] for candidate, _ in weighted]
        actual = values[scored][~np.isnan(values[scored])]
        if coder.variable.levels:
            logits[at] = learn_coefficients(coder, expected_points(layers, predictions, at), actual.astype(int))
            continue
        cells = cell_mixtures(layers, predictions, at)
        steps = learn_steps(coder, cells, actual, flexible, generator)
        observed = values[~np.isnan(values)]
        limits[at] = learn_ends(coder, steps, observed, flexible), steps, learn_log_tail(coder, observed, flexible)
        scores[at] = held_out_scores(coder, cells, actual, steps, limits[at][0], generator)
    pooled = calibrated_scores(np.concatenate([np.zeros(0), *scores.values()]))
    clustered = np.sum([layer.weights @ (layer.mixtures.sizes > 1) for layer in layers], axis=0)
    shapes = {
        at: Shape(calibrated_scores(held_out, pooled, student=True) * (1 + OPTIMISM * clustered[at]), *limits[at])
        for at, held_out in scores.items()
    }
    return shapes, logits
