"""From a table's columns to the coordinates that the mixtures see.

A number is standardised, after the transform that the model gives it. A factor becomes a point for each level: the
corners of a simplex or, where it has many levels, the levels' means of the other columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from emdsl.ir.kinds import EVERY_NUMBER, Support
from emdsl.ir.transforms import FUNCTIONS
from emdsl.numerics.arrays import Floats, Ints

MOST_CORNERS, REDUCED_COORDINATES = 6, 4
LEVEL_PRIOR_ROWS = 3.0  # pull a rare level's point to the centre
KNOT_SHARES = ndtr(np.linspace(-3.5, 3.5, 29))


@dataclass(frozen=True)
class Variable:
    """A column of the model. In a table of variables, a factor's cells hold positions in `levels`."""

    name: str
    link: str = "identity"
    levels: tuple[str, ...] = ()  # of a factor. An ordered column is a number whose support is its codes
    support: Support = EVERY_NUMBER

    def linked(self, values: Floats) -> Floats:
        """Values past an end of the link's domain go to that end."""
        function = FUNCTIONS[self.link]
        with np.errstate(divide="ignore"):
            return function.value(np.clip(values, *function.domain))

    def unlinked(self, values: Floats) -> Floats:
        inverse = FUNCTIONS[FUNCTIONS[self.link].inverse]
        with np.errstate(over="ignore"):
            return inverse.value(np.clip(values, *inverse.domain))


@dataclass(frozen=True)
class Coder:
    """One variable's coordinates. A number has `centre` and `spread`, and a factor `points` and `shares`."""

    variable: Variable
    centre: float = 0.0
    spread: float = 1.0
    points: Floats | None = None  # (levels, coordinates)
    shares: Floats | None = None  # (levels,)

    @property
    def width(self) -> int:
        return 1 if self.points is None else self.points.shape[1]

    def standardised(self, values: Floats) -> Floats:
        return (self.variable.linked(values) - self.centre) / self.spread

    def restored(self, standard: Floats) -> Floats:
        return self.variable.unlinked(self.centre + self.spread * standard)

    def encode(self, values: Floats) -> Floats:
        """From (rows,) to (rows, width). NaN stays NaN."""
        if self.points is None:
            return self.standardised(values)[:, None]
        return np.where(np.isnan(values)[:, None], np.nan, self.points[np.nan_to_num(values).astype(int)])


@dataclass(frozen=True)
class Coding:
    coders: tuple[Coder, ...]

    @cached_property
    def spans(self) -> list[slice]:
        """Each variable's coordinates."""
        ends = np.cumsum([coder.width for coder in self.coders]).tolist()
        return [slice(end - coder.width, end) for coder, end in zip(self.coders, ends, strict=True)]

    @cached_property
    def owner(self) -> Ints:
        """(coordinates,): the variable of each."""
        return np.repeat(np.arange(len(self.coders)), [coder.width for coder in self.coders])

    @cached_property
    def numbers(self) -> list[int]:
        return [at for at, coder in enumerate(self.coders) if coder.points is None]

    @cached_property
    def factors(self) -> list[int]:
        return [at for at, coder in enumerate(self.coders) if coder.points is not None]

    def encode(self, table: Floats) -> Floats:
        """From (rows, variables) to (rows, coordinates)."""
        return np.hstack([coder.encode(values) for coder, values in zip(self.coders, table.T, strict=True)])


def learn_coding(variables: Sequence[Variable], table: Floats) -> tuple[Coding, Floats]:
    """The coding of `table`, (rows, variables), and the matrix to fit.

    In that matrix, a point that is a level's mean leaves out the row's own cells, or it would seem to predict them.
    """
    coders = [_plain_coder(variable, values) for variable, values in zip(variables, table.T, strict=True)]
    parts = [coder.encode(values) for coder, values in zip(coders, table.T, strict=True)]
    if reduced := [at for at, variable in enumerate(variables) if len(variable.levels) > MOST_CORNERS]:
        # Scores keep one wild cell from deciding where its level lies.
        others = np.nan_to_num(np.hstack([_scored(part) for part in parts]))
        for at in reduced:
            coders[at], parts[at] = _level_means(coders[at], table[:, at], others)
    return Coding(tuple(coders)), np.hstack(parts)


def _plain_coder(variable: Variable, values: Floats) -> Coder:
    """A factor with many levels gets no coordinates yet."""
    seen = values[~np.isnan(values)]
    if not variable.levels:
        linked = variable.linked(seen)
        size = float(np.abs(linked).max()) or 1.0  # the squares of very large or small numbers are not finite
        spread = size * float((linked / size).std()) if np.ptp(linked) else 1e-9 * size
        return Coder(variable, size * float((linked / size).mean()), spread)
    counts = np.bincount(seen.astype(int), minlength=len(variable.levels)) + 0.5
    shares = counts / counts.sum()
    if not 1 < len(shares) <= MOST_CORNERS:
        return Coder(variable, points=np.zeros((len(shares), int(len(shares) == 1))), shares=shares)
    roots = np.sqrt(shares)[:, None]
    return Coder(variable, points=np.linalg.svd(roots)[0][:, 1:] / roots, shares=shares)


def _scored(part: Floats) -> Floats:
    return learn_warp(part[:, 0], 0.9).forward(part) if part.shape[1] == 1 else part


def _level_means(coder: Coder, values: Floats, others: Floats) -> tuple[Coder, Floats]:
    seen, count = ~np.isnan(values), len(coder.variable.levels)
    codes, others = values[seen].astype(int), others[seen] if others.shape[1] else np.zeros((seen.sum(), 1))
    others = others - others.mean(axis=0)
    sums, counts = np.zeros((count, others.shape[1])), np.bincount(codes, minlength=count)[:, None] + LEVEL_PRIOR_ROWS
    np.add.at(sums, codes, others)
    _, sizes, directions = np.linalg.svd(sums / counts * np.sqrt(counts / counts.sum()), full_matrices=False)
    projection = (directions.T / np.maximum(sizes, 0.2))[:, :REDUCED_COORDINATES]
    part = np.full((len(values), projection.shape[1]), np.nan)
    part[seen] = ((sums[codes] - others) / (counts[codes] - 1)) @ projection
    return Coder(coder.variable, points=(sums / counts) @ projection, shares=coder.shares), part


@dataclass(frozen=True)
class Warp:
    """An increasing map that is linear between its knots, and goes on with the given slopes beyond them."""

    inputs: Floats  # (knots,)
    outputs: Floats  # (knots,)
    slopes: tuple[float, float] = (1.0, 1.0)

    def forward(self, values: Floats) -> Floats:
        return _extended(values, self.inputs, self.outputs, *self.slopes)

    def backward(self, values: Floats) -> Floats:
        return _extended(values, self.outputs, self.inputs, 1 / self.slopes[0], 1 / self.slopes[1])


IDENTITY = Warp(np.zeros(1), np.zeros(1))


def _extended(values: Floats, inputs: Floats, outputs: Floats, below: float, above: float) -> Floats:
    if len(inputs) == 1 and below == above:
        return outputs[0] + above * (values - inputs[0])
    outside = below * np.minimum(values - inputs[0], 0) + above * np.maximum(values - inputs[-1], 0)
    return np.interp(values, inputs, outputs) + outside


def learn_warp(values: Floats, strength: float) -> Warp:
    """The map that moves standardised values, (rows,), this share of the way to their normal scores."""
    ordered = np.sort(values[~np.isnan(values)])
    knots = np.unique(ordered[(KNOT_SHARES * len(ordered)).astype(int)])
    if len(knots) < 3 or not strength:
        return IDENTITY
    ranks = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")) / 2
    moved = (1 - strength) * knots + strength * ndtri(ranks / len(ordered))
    warped = np.interp(ordered, knots, moved)
    moved = (moved - warped.mean()) / warped.std()
    # The last two values are too few to tell the slope beyond them.
    reach = max(len(knots) // 4, 1)
    below, above = ((moved[a] - moved[b]) / (knots[a] - knots[b]) for a, b in ((0, reach), (-1, -1 - reach)))
    return Warp(knots, moved, (float(below), float(above)))
