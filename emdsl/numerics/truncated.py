"""Exact draws from a truncated normal distribution, however far in its tail the range lies."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from emdsl.numerics.arrays import Floats


def truncated_normal(lower: Floats, upper: Floats, generator: np.random.Generator) -> Floats:
    """By the inverse of the distribution function, in logs. scipy.stats does the same at many times the cost a call."""
    mirrored = lower > -upper  # logs are exact in the lower tail only
    low, high = np.where(mirrored, -upper, lower), np.where(mirrored, -lower, upper)
    log_high = log_ndtr(high)
    share = generator.random(len(low))
    draws = np.clip(ndtri_exp(log_high + np.log1p(share * np.expm1(log_ndtr(low) - log_high))), low, high)
    return np.where(mirrored, -draws, draws)
