"""One normal model for a table with many columns for its rows.

The covariance is a weighted average of the sample's and of a factor model's, which is low rank plus diagonal. The
number of factors and the weight are those that give held-out rows the highest likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from emdsl.families.mixture.components import Conditioner, Mixtures, blocks_of
from emdsl.families.mixture.em import Estimate, Sample, expected_moments, one_normal
from emdsl.families.mixture.predictions import Prediction, predict_observed
from emdsl.numerics.arrays import Floats, Ints

RANKS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 32, 40, 50, 65, 80, 100, 130, 160, 200)
TARGET_WEIGHTS = (1.0, 0.9, 0.75, 0.55, 0.35, 0.2, 0.1, 0.04, 0.015, 0.005, 0.001)
FOLDS, ROWS_HELD_OUT = 5, 500
MOST_ROUNDS = 10
LEAST_UNIQUE_VARIANCE = 1e-4


@dataclass(frozen=True)
class Shrinkage:
    rank: int
    weight: float  # of the factor model


class _Fit:
    """EM on some rows, with the shrinkage applied in each M-step."""

    def __init__(self, sample: Sample, start: Mixtures | None = None, unique: Floats | None = None) -> None:
        width = sample.matrix.shape[1]
        self.sample, self.blocks, self.rows = sample, blocks_of(sample.matrix, 1), float(sample.weights.sum())
        self.unique = np.ones(width) if unique is None else unique  # the variances that the factors leave
        if start is not None:
            self.expect(start)
            return
        # What an E-step would give under independence, at no cost.
        zeroed = np.nan_to_num(sample.matrix)
        products = (zeroed.T * sample.weights) @ zeroed + np.diag(sample.weights @ np.isnan(sample.matrix))
        self._decompose(np.zeros(width), products)

    def expect(self, normal: Mixtures) -> None:
        self._decompose(*expected_moments(self.sample, self.blocks, normal))

    def _decompose(self, mean: Floats, products: Floats) -> None:
        self.mean, self.covariance = mean, products / max(self.rows - 1, 1)
        roots = np.sqrt(self.unique)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(roots, roots))
        self._values, self._vectors = values[::-1], vectors[:, ::-1] * roots[:, None]

    def _factors(self, rank: int) -> tuple[Floats, Floats]:
        """Loadings, (coordinates, rank), and unique variances: one step towards the factor model's maximum."""
        loadings = self._vectors[:, :rank] * np.sqrt(np.maximum(self._values[:rank] - self._values[rank:].mean(), 0))
        left = np.maximum(np.diag(self.covariance) - (loadings**2).sum(axis=1), LEAST_UNIQUE_VARIANCE)
        # Each variance rests on few rows, so it borrows two from the others.
        return loadings, (self.rows * left + 2 * left.mean()) / (max(self.rows - rank, 1) + 2)

    def normal(self, shrinkage: Shrinkage) -> Mixtures:
        loadings, unique = self._factors(shrinkage.rank)
        target = loadings @ loadings.T + np.diag(unique)
        return one_normal(self.mean, self.covariance + shrinkage.weight * (target - self.covariance), self.rows)

    def iterate(self, shrinkage: Shrinkage, rounds: int) -> None:
        for _ in range(rounds):
            normal, self.unique = self.normal(shrinkage), self._factors(shrinkage.rank)[1]
            self.expect(normal)


@dataclass(frozen=True)
class ShrunkNormal:
    normal: Mixtures
    shrinkage: Shrinkage
    unique: Floats  # (coordinates,)

    def refitted(self, sample: Sample) -> Mixtures:
        """To rows with other weights, at the same shrinkage."""
        fit = _Fit(sample, self.normal, self.unique)
        fit.iterate(self.shrinkage, 1)
        return fit.normal(self.shrinkage)


def folds_of(rows: Ints) -> list[Ints]:
    """Enough folds of these rows, which are in random order, to choose by."""
    count = min(FOLDS, len(rows))
    folds = [rows[start::count][:ROWS_HELD_OUT] for start in range(count)]
    return folds[: -(-ROWS_HELD_OUT // len(folds[0]))]


def fit_shrunk(
    sample: Sample, folds: Sequence[Ints], spans: Sequence[slice], earlier: Shrinkage | None = None
) -> tuple[ShrunkNormal, list[Prediction]]:
    """The model, and its predictions of the observed cells in the folds' rows, each from a fit without its fold.

    The shrinkage is chosen, the model is iterated, and it is chosen again. An `earlier` choice stands for the first.
    """
    fits = [
        _Fit(Sample(np.delete(sample.matrix, fold, axis=0), np.delete(sample.weights, fold), sample.each))
        for fold in folds
    ]
    held_out = [blocks_of(sample.matrix[fold], 1) for fold in folds]

    @cache
    def loss(shrinkage: Shrinkage) -> float:
        conditioners = (Conditioner(fit.normal(shrinkage)) for fit in fits)
        return sum(
            sum(sample.each(conditioner.deviance, blocks))
            for conditioner, blocks in zip(conditioners, held_out, strict=True)
        )

    # EM forgets its start at about the rate of the missing share.
    rounds = int(np.clip(np.ceil(np.log(0.02) / np.log(np.isnan(sample.matrix).mean() + 1e-9)), 1, MOST_ROUNDS))
    most = min(sample.matrix.shape[1] - 1, min(len(fit.sample.matrix) for fit in fits) // 2)
    ranks, chosen = [rank for rank in RANKS if rank <= most], earlier
    for further in (rounds, rounds // 2) if earlier is None else (rounds,):
        nearby = ranks if chosen is None else ranks[max(ranks.index(chosen.rank) - 2, 0) :]
        factors = _least(loss, (Shrinkage(rank, 1.0) for rank in nearby))
        chosen = _least(loss, (replace(factors, weight=weight) for weight in TARGET_WEIGHTS))
        for fit in fits:
            fit.iterate(chosen, further)
        loss.cache_clear()
    assert chosen is not None

    by_fold = [
        predict_observed(Estimate(fit.normal(chosen), np.zeros((len(sample.matrix), 1))), sample.matrix, fold, spans)
        for fit, fold in zip(fits, folds, strict=True)
    ]
    predictions = [
        Prediction(*map(np.concatenate, zip(*((one.weights, one.means, one.variances) for one in parts), strict=True)))
        for parts in zip(*by_fold, strict=True)
    ]
    whole = _Fit(sample, fits[0].normal(chosen), fits[0].unique)
    whole.iterate(chosen, rounds - 2)
    return ShrunkNormal(whole.normal(chosen), chosen, whole.unique), predictions


def _least(loss: Callable[[Shrinkage], float], candidates: Iterable[Shrinkage]) -> Shrinkage:
    """The search stops once two candidates in a row are worse than the best."""
    tried: list[Shrinkage] = []
    losses: list[float] = []
    for candidate in candidates:
        tried.append(candidate)
        losses.append(loss(candidate))
        if np.argmin(losses) < len(losses) - 2:
            break
    return tried[int(np.argmin(losses))]
