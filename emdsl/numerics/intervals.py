"""The standard normal distribution on an interval, accurate however far in a tail the interval lies.

The interval's ends are given as arrays of one shape. An end may be infinite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from emdsl.numerics.arrays import Floats

LOG_ROOT_2_PI = 0.5 * np.log(2 * np.pi)
NARROW = 1e-4  # below this width, differences of the distribution function lose too many digits


class IntervalMoments(NamedTuple):
    log_mass: Floats
    mean: Floats
    variance: Floats
    at_lower: Floats  # the truncated density at each end, which is also how fast `log_mass` changes with that end
    at_upper: Floats


def log_mass(lower: Floats, upper: Floats) -> Floats:
    """log P(lower < Z < upper); -inf for an empty interval."""
    mirrored = lower > -upper  # logs are exact in the lower tail only
    log_high = log_ndtr(np.where(mirrored, -lower, upper))
    with np.errstate(divide="ignore", invalid="ignore"):
        found = log_high + np.log(-np.expm1(log_ndtr(np.where(mirrored, -upper, lower)) - log_high))
    return np.where(lower < upper, found, -np.inf)


def interval_moments(lower: Floats, upper: Floats) -> IntervalMoments:
    """Of Z given that it lies in the interval, which must not be empty."""
    # An end this far out has no density, and finite ends keep inf * 0 out of the sums.
    lower, upper = np.maximum(lower, -1e100), np.minimum(upper, 1e100)
    width, mass = upper - lower, log_mass(lower, upper)
    narrow = width < NARROW
    if narrow.any():
        middle = np.where(narrow, (lower + upper) / 2, 0.0)
        mass = np.where(narrow, np.log(np.maximum(width, 1e-300)) - middle**2 / 2 - LOG_ROOT_2_PI, mass)
    with np.errstate(over="ignore", invalid="ignore"):
        at_lower, at_upper = (np.exp(-0.5 * end * end - LOG_ROOT_2_PI - mass) for end in (lower, upper))
        mean = at_lower - at_upper
        variance = 1 + (lower - mean) * at_lower - (upper - mean) * at_upper
    # Far out in a tail the distribution is exponential, and in a narrow interval it is uniform.
    distance = np.maximum(lower, -upper)
    if (far := distance > 100).any():
        scale = np.minimum(1 / np.maximum(distance, 1.0), width / 2)
        mean = np.where(far, np.where(lower > 0, lower + scale, upper - scale), mean)
        variance = np.where(far, np.minimum(scale**2, width**2 / 12), variance)
    if narrow.any():
        mean, variance = np.where(narrow, middle, mean), np.where(narrow, width**2 / 12, variance)
    return IntervalMoments(mass, mean, np.clip(variance, 1e-300, 1.0), at_lower, at_upper)


def interval_quantile(lower: Floats, upper: Floats, share: Floats | float) -> Floats:
    """The value below which `share` of the interval's mass lies."""
    mirrored = lower > -upper
    low, high = np.where(mirrored, -upper, lower), np.where(mirrored, -lower, upper)
    log_high = log_ndtr(high)
    below = np.where(mirrored, 1 - share, share)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = ndtri_exp(log_high + np.log(below + (1 - below) * np.exp(log_ndtr(low) - log_high)))
    found = np.clip(np.where(np.isnan(found), high, found), low, high)
    return np.where(mirrored, -found, found)


def without_site(
    mean: Floats, variance: Floats, site_precision: Floats, site_shift: Floats, least: float
) -> tuple[Floats, Floats]:
    """A normal variable's mean and precision, once the normal factor that stands for its interval is divided out.

    At least the share `least` of its precision is left, since rounding could otherwise leave none.
    """
    precision = np.maximum(1 / variance - site_precision, least / variance)
    return (mean / variance - site_shift) / precision, precision
