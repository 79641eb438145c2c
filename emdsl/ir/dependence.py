"""How the rows of an equation depend on each other: through shared effects, along a series, or by being equal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from emdsl.numerics.arrays import Floats, Ints, Sparse

if TYPE_CHECKING:
    from emdsl.ir.system import System


@dataclass(frozen=True)
class RandomEffect:
    """Adds `covariates[i] @ (incidence @ u)[i]` to row i, where u is (levels, terms).

    The rows of u are normal with mean 0 and one covariance, which is estimated. They are independent, unless `times`
    makes them a series.
    """

    group: str  # `school`, `school:class`; unique within an equation
    levels: tuple[str, ...]  # a saved fit knows a level by this name
    incidence: Sparse  # (positions, levels); a row may have any number of entries
    terms: tuple[str, ...]
    covariates: Floats  # (positions, terms), known on the equation's rows; ones for an intercept
    times: Floats | None = None  # (levels,)


@dataclass(frozen=True)
class Series:
    """The place of each row in time. No two rows share both a unit and a time."""

    unit: Ints  # (positions,), into `units`
    time: Floats  # (positions,), on a scale that is the same in every table
    units: tuple[str, ...]
    line: int
    in_days: bool = False  # the times are dates
    longest_lag: int = 0  # of the equation's terms, which have no value in that many rows at each series' start

    def order(self, rows: Ints) -> Ints:
        """The permutation that sorts these rows by unit, and then by time."""
        return np.lexsort((self.time[rows], self.unit[rows]))

    def earlier(self, steps: int) -> Ints:
        """(positions,): the row that lies `steps` places before each in its own series, or -1."""
        order = self.order(np.arange(len(self.unit)))
        later, before = order[steps:], order[: max(len(order) - steps, 0)]
        found = np.full(len(order), -1)
        found[later] = np.where(self.unit[later] == self.unit[before], before, -1)
        return found


@dataclass(frozen=True)
class Constant:
    """A column that has one value in each group of rows. Constraints with this `line` make its cells equal."""

    column: str
    group: Ints  # (positions,)
    line: int


def dependence_features(system: System) -> dict[str, int]:
    """The ways in which this system's rows depend on each other, each with the first line that asks for it."""
    found: dict[str, int] = {}
    for equation in system.equations:
        if equation.series is not None:
            found.setdefault("series", equation.series.line)
        if equation.random_effects or equation.free_weight_power:
            found.setdefault("random effects", equation.line)
        for constant in system.constants:
            pieces = tuple(piece for piece in equation.pieces if piece.column == constant.column)
            if equation.response in pieces or system.has_unknown(equation, pieces):
                found.setdefault("constant", constant.line)
    return found
