"""The smooth functions of one argument that models may use, with inverses, derivatives and domains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdsl.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Function:
    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    curvature: Callable[[Any], Any]
    inverse: str
    domain: tuple[float, float] = (-np.inf, np.inf)


def _expit(z: Any) -> Any:
    return np.exp(-np.logaddexp(0, -z))


FUNCTIONS = {
    "identity": Function(lambda x: x, np.ones_like, np.zeros_like, "identity"),
    "log": Function(np.log, lambda x: 1 / x, lambda x: -1 / x**2, "exp", (0, np.inf)),
    "log1p": Function(np.log1p, lambda x: 1 / (1 + x), lambda x: -1 / (1 + x) ** 2, "expm1", (-1, np.inf)),
    "sqrt": Function(np.sqrt, lambda x: 0.5 * x**-0.5, lambda x: -0.25 * x**-1.5, "square", (0, np.inf)),
    "logit": Function(
        lambda x: np.log(x) - np.log1p(-x),
        lambda x: 1 / (x * (1 - x)),
        lambda x: (2 * x - 1) / (x * (1 - x)) ** 2,
        "expit",
        (0, 1),
    ),
    "exp": Function(np.exp, np.exp, np.exp, "log"),
    "expm1": Function(np.expm1, np.exp, np.exp, "log1p"),
    "square": Function(np.square, lambda z: 2 * z, lambda z: np.full_like(z, 2.0), "sqrt", (0, np.inf)),
    "expit": Function(
        _expit,
        lambda z: _expit(z) * _expit(-z),
        lambda z: _expit(z) * _expit(-z) * (_expit(-z) - _expit(z)),
        "logit",
    ),
}

# A cell's link is the transform under which the equations see it. Its code is the position here.
LINKS = ("identity", "log", "log1p", "sqrt", "logit")


def apply(name: str, values: Floats, power: float = 1.0) -> Floats:
    """name(values) ^ power; NaN or infinity outside the domain."""
    with np.errstate(all="ignore"):
        result = FUNCTIONS[name].value(values)
        return result if power == 1 else result**power


def _by_link(links: Ints, values: Floats, choose: Callable[[Function], Callable[[Any], Any]]) -> Floats:
    if not links.any():
        return choose(FUNCTIONS["identity"])(values)
    result = np.empty(values.shape)
    with np.errstate(all="ignore"):
        for code, name in enumerate(LINKS):
            alike = links == code
            if alike.any():
                result[..., alike] = choose(FUNCTIONS[name])(values[..., alike])
    return result


def to_working(links: Ints, values: Floats) -> Floats:
    """From the data's scale to each cell's link scale. Values past a domain's end go to that end."""
    if not links.any():
        return values.astype(float)
    return _by_link(links, values, lambda link: lambda x: link.value(np.clip(x, *link.domain)))


def to_data(links: Ints, working: Floats) -> Floats:
    def undo(link: Function) -> Callable[[Any], Any]:
        inverse = FUNCTIONS[link.inverse]
        return lambda z: inverse.value(np.clip(z, *inverse.domain))

    return _by_link(links, working, undo)


def data_slope(links: Ints, working: Floats) -> Floats:
    """The derivative of `to_data`."""
    return _by_link(links, working, lambda link: FUNCTIONS[link.inverse].slope)


def data_moments(links: Ints, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation on the data's scale of cells that are normal on their link scale."""
    found, spread = mean.copy(), deviation.copy()
    with np.errstate(all="ignore"):
        logged = np.flatnonzero((links == LINKS.index("log")) | (links == LINKS.index("log1p")))
        variance = deviation[logged] ** 2
        found[logged] = to_data(links[logged], mean[logged] + variance / 2)
        spread[logged] = np.exp(mean[logged] + variance / 2) * np.sqrt(np.expm1(variance))
        others = np.flatnonzero(links > LINKS.index("log1p"))
        nodes, weights = np.polynomial.hermite_e.hermegauss(24)
        values = to_data(links[others], mean[others] + nodes[:, None] * deviation[others])
        found[others] = np.average(values, axis=0, weights=weights)
        spread[others] = np.sqrt(np.average((values - found[others]) ** 2, axis=0, weights=weights))
    return found, spread
