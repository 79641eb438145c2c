"""Split R-hat and the effective sample size, as in Gelman and others, Bayesian Data Analysis, section 11.5."""

from __future__ import annotations

import numpy as np

from emdsl.numerics.arrays import Floats


def convergence(draws: Floats) -> tuple[Floats, Floats]:
    """For chains x draws x quantities. A quantity that never moves has an R-hat of 1, and every draw counts."""
    length = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :length], draws[:, length : 2 * length]])
    centred = halves - halves.mean(axis=1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(centred, 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(spectrum.mean(axis=0), axis=0)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    pooled = autocovariance[0] + halves.mean(axis=1).var(axis=0, ddof=1)
    moves = pooled > (1e-11 * np.abs(halves[0, 0])) ** 2
    with np.errstate(all="ignore"):
        correlation = 1 - (within - autocovariance) / pooled
        r_hat = np.sqrt(pooled / np.maximum(within, 1e-12 * pooled))
    correlation[0] = 1.0
    # Geyer's rule: sums of neighbouring correlations are positive and fall, until noise takes over.
    pairs = correlation[: length - length % 2].reshape(length // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0), axis=0).sum(axis=0) - 1
    total = len(halves) * length
    return np.where(moves, r_hat, 1.0), np.where(moves, total / np.maximum(time, 1.0), total)
