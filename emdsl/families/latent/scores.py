"""The monotone map between a column's amounts and the normal variable behind them, and how it is learned.

A column with a range is modelled as h(y) = x'b + e, with e standard normal and h increasing from that range onto the
whole line: a transformation model (Hothorn, Möst and Bühlmann, 2018). Here h is a sum, with weights that are not
negative, of y itself and of linear splines in the log of the distance to each bound. It therefore holds both the
normal and the lognormal regression, and its log-likelihood is concave.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from emdsl.ir.kinds import Support
from emdsl.ir.transforms import FUNCTIONS
from emdsl.numerics.arrays import Floats

ROWS_PER_SEGMENT = 40
MOST_SEGMENTS = 5
KNOTS_PER_BOUND = 96


@dataclass(frozen=True)
class Score:
    """Piecewise linear in link(y), and continued in a straight line beyond the knots."""

    link: str
    knots: Floats  # (knots,), on the link scale, ascending
    scores: Floats  # (knots,), ascending; level across a gap in the range
    lower: float = -np.inf  # the range that the map covers, on the link scale
    upper: float = np.inf

    @staticmethod
    def linear(link: str, centre: float, spread: float) -> Score:
        return Score(link, np.array([centre, centre + spread]), np.array([0.0, 1.0]))

    @property
    def is_linear(self) -> bool:
        return len(self.knots) == 2

    @property
    def centre(self) -> float:
        """Of a linear map, as is `spread`."""
        return float(self.knots[0])

    @property
    def spread(self) -> float:
        return float(self.knots[1] - self.knots[0])

    def of_limit(self, values: Floats) -> Floats:
        """The score of an interval's end: infinite at the end of the range."""
        linked = on_link_scale(self.link, values)
        with np.errstate(over="ignore"):
            scores = _continued(linked, self.knots, self.scores)
        return np.where(linked <= self.lower, -np.inf, np.where(linked >= self.upper, np.inf, scores))

    def of_observed(self, values: Floats) -> Floats:
        """The score of an observed value. One on or past a bound counts as lying just inside it."""
        linked = on_link_scale(self.link, values)
        least = self.knots[2] if np.isfinite(self.lower) else -np.inf
        most = self.knots[-3] if np.isfinite(self.upper) else np.inf
        return _continued(np.clip(linked, least, most), self.knots, self.scores)

    def log_slope(self, values: Floats) -> Floats:
        """The log of the score's derivative on the link scale."""
        at = np.clip(np.searchsorted(self.knots, on_link_scale(self.link, values)) - 1, 0, len(self.knots) - 2)
        slopes = np.diff(self.scores) / np.diff(self.knots)
        return np.log(np.where(slopes > 0, slopes, np.roll(slopes, -1))[at])

    def to_data(self, scores: Floats) -> Floats:
        inverse = FUNCTIONS[FUNCTIONS[self.link].inverse]
        linked = np.clip(_continued(scores, self.scores, self.knots), self.lower, self.upper)
        with np.errstate(over="ignore"):
            return inverse.value(np.clip(linked, *inverse.domain))


def on_link_scale(link: str, values: Floats) -> Floats:
    """Values past the end of the link's domain go to that end."""
    function = FUNCTIONS[link]
    with np.errstate(all="ignore"):
        return function.value(np.clip(values, *function.domain))


def _continued(at: Floats, xs: Floats, ys: Floats) -> Floats:
    if len(xs) == 2:
        return ys[0] + (at - xs[0]) * ((ys[1] - ys[0]) / (xs[1] - xs[0]))
    below = np.minimum(at - xs[0], 0.0) * ((ys[1] - ys[0]) / (xs[1] - xs[0]))
    return np.interp(at, xs, ys) + below + np.maximum(at - xs[-1], 0.0) * ((ys[-1] - ys[-2]) / (xs[-1] - xs[-2]))


def learn_score(link: str, values: Floats, support: Support, predictors: Floats, weights: Floats) -> Score:
    """The map of greatest likelihood, scaled so that the scores have mean 0 and variance 1.

    `values`, (rows,), and `support` are on the link scale, and `predictors` is (rows, terms). Gaps in the support are
    closed up first, so no score maps into one.
    """
    starts, ends = np.array(support).T
    closed = np.append(0.0, np.cumsum(starts[1:] - ends[:-1]))  # how far each interval moves down
    piece = np.searchsorted((ends[:-1] + starts[1:]) / 2, values)
    lower, upper = starts[0], ends[-1] - closed[-1]
    values = _inside(np.clip(values, starts[piece], ends[piece]) - closed[piece], lower, upper)

    basis = _basis(values, lower, upper)
    heights, slopes = basis(values)
    root = np.sqrt(weights / weights.mean())[:, None]
    design = np.column_stack([np.ones(len(values)), predictors]) * root
    residuals = heights * root - design @ np.linalg.lstsq(design, heights * root, rcond=1e-9)[0]
    mixture = _best_mixture(residuals.T @ residuals, slopes, root[:, 0] ** 2)

    knots = np.union1d(_knots(values, lower, upper), (ends - closed)[:-1])
    scores = basis(knots)[0] @ mixture
    fitted = heights @ mixture
    scores = (scores - fitted.mean()) / (fitted.std() or 1.0)
    # Open the gaps again: the knot at each one becomes two, with one score.
    seams = np.searchsorted(knots, (ends - closed)[:-1])
    reopened = knots + closed[np.searchsorted((ends - closed)[:-1], knots)]
    knots, scores = np.insert(reopened, seams + 1, starts[1:]), np.insert(scores, seams + 1, scores[seams])
    return Score(link, knots, scores, float(starts[0]), float(ends[-1]))


def _inside(values: Floats, lower: float, upper: float) -> Floats:
    """Values on a bound move halfway to the nearest value that is not."""
    inner = values[(values > lower) & (values < upper)]
    if not len(inner):
        step = min(upper - lower, max(abs(values[0]), 1.0)) / 4
        return np.clip(values, lower + step, upper - step)
    return np.clip(values, (lower + inner.min()) / 2, (upper + inner.max()) / 2)


def _knots(values: Floats, lower: float, upper: float) -> Floats:
    """Evenly spaced in the log of the distance to each bound. The outer two lead into the tails."""
    least, most = values.min(), values.max()
    spread = (most - least) or min(least - lower, upper - most, max(abs(most), 1.0)) / 2
    first = (lower + least) / 2 if np.isfinite(lower) else least - spread
    last = (upper + most) / 2 if np.isfinite(upper) else most + spread
    knots = [np.linspace(first, last, 17)]
    for bound, sign, near, far in ((lower, 1, first, last), (upper, -1, last, first)):
        if np.isfinite(bound):
            distances = np.geomspace(abs(near - bound), abs(far - bound), KNOTS_PER_BOUND)[1:-1]
            knots.append(bound + sign * np.append(distances, abs(near - bound) * np.array([0.3, 0.03])))
    return np.unique(np.concatenate(knots))


def _basis(values: Floats, lower: float, upper: float) -> Callable[[Floats], tuple[Floats, Floats]]:
    """A function that gives the increasing basis functions and their derivatives, (values, functions) each."""
    spread = values.std() or 1.0
    bounds = [(bound, sign) for bound, sign in ((lower, 1.0), (upper, -1.0)) if np.isfinite(bound)]
    # Ties would let a short segment grow steep without limit, so breaks lie between distinct values.
    distinct = np.unique(values)
    segments = min(len(values) // ROWS_PER_SEGMENT, len(distinct) // 4, MOST_SEGMENTS) // max(len(bounds), 1)
    at = np.searchsorted(distinct, np.quantile(values, np.arange(1, max(segments, 1)) / max(segments, 1)))
    at = np.unique(at[(at >= 2) & (at < len(distinct) - 1)])
    breaks = (distinct[at - 1] + distinct[at]) / 2

    def basis(points: Floats) -> tuple[Floats, Floats]:
        heights, slopes = [(points - values.mean()) / spread], [np.full(len(points), 1 / spread)]
        for bound, sign in bounds:
            distance = sign * (points - bound)
            logs = sign * np.log(distance)
            edges = np.concatenate([[-np.inf], sign * np.log(sign * (breaks - bound)), [np.inf]])
            for start, stop in zip(edges, edges[1:], strict=False):
                heights.append(np.clip(logs, start, stop))
                slopes.append(((logs >= start) & (logs < stop)) / distance)
        return np.array(heights).T, np.array(slopes).T

    return basis


def _best_mixture(products: Floats, slopes: Floats, weights: Floats) -> Floats:
    """The m >= 0 that maximises weights @ log(slopes @ m) - m' products m / 2, by Newton's method with a barrier."""
    products = products + np.diag(1e-12 * np.diag(products) + 1e-12)
    mixture = np.ones(len(products))
    mixture *= np.sqrt(weights.sum() / (mixture @ products @ mixture))
    # The barrier is not taken to zero: it is a weak prior that keeps every segment's slope above zero.
    for barrier in (3.0, 0.1):
        for _ in range(50):
            scaled = slopes / (slopes @ mixture)[:, None]
            gradient = weights @ scaled - products @ mixture + barrier / mixture
            curvature = (scaled.T * weights) @ scaled + products + np.diag(barrier / mixture**2)
            step = mixture * np.linalg.solve(curvature * np.outer(mixture, mixture), gradient * mixture)
            mixture = mixture + step / max(1.0, 1.25 * (-step / mixture).max())
            if gradient @ step < 1e-9:
                break
    return mixture
