"""Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr, stdtrit

from emdsl.numerics.arrays import Floats


def rubin(estimates: Floats, variances: Floats, complete_df: float | Floats, level: float) -> dict[str, Floats]:
    """Combine `estimates` and their `variances`, both (imputations, terms), into named columns of shape (terms,).

    `complete_df` is what the degrees of freedom would be with no missing data: one number or (terms,). It may be
    infinite.
    """
    m = len(estimates)
    estimate, within, between = estimates.mean(axis=0), variances.mean(axis=0), estimates.var(axis=0, ddof=1)
    total = within + (1 + 1 / m) * between
    with np.errstate(all="ignore"):
        missing_share = np.where(total > 0, 1 - within / total, 0.0 * total)
        observed_df = (1 - 2 / (complete_df + 3)) * complete_df * (1 - missing_share)
        df = 1 / (missing_share**2 / (m - 1) + np.where(np.isinf(complete_df), 0.0, 1 / observed_df))
        se = np.sqrt(total)
        half_width, p = stdtrit(df, (1 + level) / 2) * se, 2 * stdtr(df, -np.abs(estimate / se))
    return {
        "estimate": estimate,
        "se": se,
        "df": df,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "p": p,
        "fmi": missing_share + (1 - missing_share) * 2 / (df + 3),
        "within": within,
        "between": between,
    }


def wilson_interval(pooled: dict[str, Floats], sizes: Floats, level: float) -> tuple[Floats, Floats]:
    """Wilson's score interval for pooled shares, which stays between 0 and 1. Every array is (terms,).

    The sample size is the one at which a binomial share has the pooled variance. A share with no variance, such as
    one of 0, takes its size from `sizes`.
    """
    share, variance = pooled["estimate"], pooled["se"] ** 2
    with np.errstate(all="ignore"):
        size = np.where((share == 0) | (share == 1), sizes + 0 * variance, share * (1 - share) / variance)
        ratio = stdtrit(pooled["df"], (1 + level) / 2) ** 2 / size
        centre = (share + ratio / 2) / (1 + ratio)
        half_width = np.sqrt(ratio * share * (1 - share) + ratio**2 / 4) / (1 + ratio)
    return np.clip(centre - half_width, 0.0, share), np.clip(centre + half_width, share, 1.0)
