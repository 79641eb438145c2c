"""How an error is correlated with those before it in its series, and the filter that makes it independent of them.

Distances are in steps, a step being the table's usual gap. With `ar1`, errors d steps apart have correlation rho^d.
With `trend`, they have

    share exp(-b d) + (1 - share) (b exp(-a d) - a exp(-b d)) / (b - a),    0 < a < b:

a smooth level with a damped slope, plus a rough part. At share = a / b this is `ar1` again. Below that the series has a
local trend, and above it the level is seen through noise.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from emdsl.numerics.arrays import Floats

Dynamics = Literal["none", "ar1", "trend"]

ORDER = {"none": 0, "ar1": 1, "trend": 3}  # how many earlier errors each one is regressed on
PARAMETERS = {"none": 0, "ar1": 1, "trend": 3}  # for each column
COMPLEX_STEP = 1e-30


def rates(parameters: Any) -> tuple[Any, Any, Any]:
    """a, b and share from the parameters of `trend`: log a, log (b - a), and the log odds of share against a / b."""
    slow, excess = np.exp(parameters[0]), np.exp(parameters[1])
    odds = np.exp(parameters[2]) * slow / excess
    return slow, slow + excess, odds / (1 + odds)


def correlation(dynamics: Dynamics, parameters: Any, distance: Floats) -> Any:
    """`parameters` is (count, ...), and broadcasts against the finite distances. It may be complex."""
    if dynamics == "ar1":
        rho = np.tanh(parameters[0]) + 1e-12
        negative = rho.real < 0
        return np.where(negative, -rho, rho) ** distance * np.where(negative, np.cos(np.pi * distance), 1.0)
    slow, fast, share = rates(parameters)
    rough = np.exp(-fast * distance)
    return share * rough + (1 - share) * (fast * np.exp(-slow * distance) - slow * rough) / (fast - slow)


def filters(dynamics: Dynamics, parameters: Floats, lags: Floats) -> tuple[Floats, Floats]:
    """The weights on an error and those before it that give its innovation, and their derivatives.

    `parameters` is (count, columns). `lags`, (patterns, order), holds the distances to the earlier rows, infinite
    where the series had not begun. Every innovation has the variance of one that follows a run of single steps.
    Returns (patterns, columns, order + 1) and (count, patterns, columns, order + 1).
    """
    (count, columns), (patterns, order) = parameters.shape, lags.shape
    if not order:
        return np.ones((patterns, columns, 1)), np.zeros((0, patterns, columns, 1))
    times = np.pad(np.vstack([lags, np.arange(1.0, order + 1)]), ((0, 0), (1, 0)))
    present = np.isfinite(times)
    times = np.where(present, times, 0.0)
    distance = np.abs(times[:, None, :, None] - times[:, None, None, :])
    # One complex step for each parameter gives its derivative to full precision, in all columns at once.
    stepped = parameters[:, None, :] + 1j * COMPLEX_STEP * np.eye(count)[:, :, None]
    matrix = correlation(dynamics, stepped[:, :, None, :, None, None], distance)
    linked = present[:, None, :, None] & present[:, None, None, :] & ~np.eye(order + 1, dtype=bool)
    matrix = np.where(linked, matrix, (1 + 1e-13) * np.eye(order + 1))
    first = np.linalg.solve(matrix, np.eye(order + 1)[0])
    weights = first / np.sqrt(first[..., :1])
    weights = weights[:, :-1] / weights[:, -1:, :, :1]
    return weights[0].real, weights.imag / COMPLEX_STEP


def limits(dynamics: Dynamics, gaps: Floats) -> Floats:
    """(2, count): the least and greatest parameters, for series with these gaps between neighbours."""
    if dynamics == "ar1":
        whole = np.allclose(gaps, np.round(gaps))  # a negative correlation has a meaning only at whole steps
        return np.array([[-4.0 if whole else 1e-3], [7.5]])
    if dynamics == "trend":
        return np.array([[-14.0, -5.0, -9.0], [1.0, np.log(6 / gaps.min(initial=1.0)), 14.0]])
    return np.zeros((2, 0))


def as_trend(parameters: Floats) -> Floats:
    """The parameters of `trend`, (3, columns), that give the same model as those of `ar1`, where rho is positive."""
    slow = np.log(-np.log(np.clip(np.tanh(parameters[0]), 0.1, 1 - 1e-6)))
    return np.array([slow, np.zeros(len(slow)), np.zeros(len(slow))])
