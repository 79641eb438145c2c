"""Numeric cells under bounds and constraints.

Each cell is its quantile function at a normal score, and the scores of one row are correlated: a normal copula. That
is the form which the conditioning engine and the random walk take. Only the constraints that could matter go to them,
with the cells that they hold and the other cells of those rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emdsl.conditioning import LatentNormal, asked_as_means, condition
from emdsl.families.mixture.calibration import SCORES
from emdsl.families.mixture.margins import Numbers
from emdsl.inference.estimates import CellEstimates
from emdsl.ir.system import System
from emdsl.numerics.arrays import NO_INDEX, Floats, Ints, Mask, Sparse, entry_rows, linked, scaled
from emdsl.optimise.projection import project
from emdsl.presolve.linear import polytope, term_ranges
from emdsl.sampling.walk import Conditional, LinkMaps, Walk
from emdsl.settings import Settings

KNOTS = np.linspace(SCORES[0], SCORES[-1], 49)
STEP = KNOTS[1] - KNOTS[0]
# A point mass would stop the walk, so this share of a straight line is mixed into a quantile function that has one.
SMOOTHING = 0.02
LEAST_TAIL_SLOPE = 0.02  # of the mean slope. A constraint can then push a cell past the end of its distribution
SWEEPS, SIMULATED_SWEEPS = 30, 500


@dataclass(frozen=True)
class QuantileFunctions(LinkMaps):
    """Increasing maps from scores to values, linear between KNOTS. Link code i + 1 stands for that of cell i."""

    table: Floats  # (cells + 1, KNOTS + 2): the identity's row first. The outer columns give the slopes of the tails
    curved: Mask  # (cells,): False for a cell with no equation, whose map is the identity

    @staticmethod
    def of(margins: Sequence[Numbers], cells: Ints) -> QuantileFunctions:
        """For these cells of the system, which ascend."""
        table, curved = np.tile(KNOTS, (len(cells) + 1, 1)), np.zeros(len(cells), dtype=bool)
        for margin in margins:
            kept = margin.take(np.isin(margin.cells, cells))
            values, coder = kept.at(KNOTS), kept.ensemble.coding.coders[kept.variable]
            least = 0.02 * float(np.ptp(coder.restored(np.array([-0.5, 0.5])))) if kept.has_steps else 0.0
            width = np.maximum(np.ptp(values, axis=1), least + 1e-9 * np.abs(values).max(axis=1) + 1e-300)
            # At the top of the column's range, the line must run down from it.
            line = np.linspace(0, 1, len(KNOTS)) - (values[:, :1] >= kept.support[-1][1])
            share, at = SMOOTHING if kept.has_steps else 1e-4, np.searchsorted(cells, kept.cells)
            table[at + 1], curved[at] = values + share * (values[:, :1] + width[:, None] * line - values), True
        slopes = np.maximum(np.diff(table)[:, [0, -1]], LEAST_TAIL_SLOPE * np.ptp(table, axis=1)[:, None] / len(KNOTS))
        return QuantileFunctions(
            np.column_stack([table[:, 0] - slopes[:, 0], table, table[:, -1] + slopes[:, 1]]), curved
        )

    @property
    def links(self) -> Ints:
        return np.arange(1, len(self.curved) + 1) * self.curved

    def _segment(self, links: Ints, scores: Floats) -> tuple[Floats, Floats]:
        """The value at each score, and the slope."""
        place = (scores - KNOTS[0]) / STEP + 1
        before = np.clip(np.nan_to_num(place), 0, len(KNOTS)).astype(int)
        start = self.table[links, before]
        rise = self.table[links, before + 1] - start
        return np.where(links > 0, start + (place - before) * rise, scores), rise / STEP

    def to_data(self, links: Ints, working: Floats) -> Floats:
        return self._segment(links, working)[0]

    def data_slope(self, links: Ints, working: Floats) -> Floats:
        return self._segment(links, working)[1]

    def with_log_slope(self, links: Ints, values: Floats) -> tuple[Floats, Floats]:
        before = np.zeros(np.broadcast(links, values).shape, dtype=int)
        for jump in (32, 16, 8, 4, 2, 1):  # a binary search in each cell's own row
            further = np.minimum(before + jump, len(KNOTS))
            before = np.where(self.table[links, further] <= values, further, before)
        start = self.table[links, before]
        rise = self.table[links, before + 1] - start
        scores = KNOTS[0] + STEP * (before - 1 + (values - start) / rise)
        return np.where(links > 0, scores, values), np.log(rise / STEP)

    def to_working(self, links: Ints, values: Floats) -> Floats:
        return self.with_log_slope(links, values)[0]


@dataclass(frozen=True)
class _ByCell:
    """The same maps, as the conditioning engine asks for them."""

    functions: QuantileFunctions

    @property
    def curved(self) -> Mask:
        return self.functions.curved

    def to_data(self, cells: Ints, latent: Floats) -> Floats:
        return self.functions.to_data((cells + 1) * self.curved[cells], latent)

    def to_latent(self, cells: Ints, values: Floats) -> Floats:
        return self.functions.to_working((cells + 1) * self.curved[cells], values)


def binding_rows(system: System, ranges: Floats) -> Mask:
    """(constraint rows,): those that some values within `ranges`, (2, cells), would break, or may."""
    rows = system.constraints
    region = polytope(rows, *ranges)
    least, most = (np.bincount(entry_rows(region.matrix), ends, len(rows)) for ends in term_ranges(region))
    return rows.function.nonlinear_rows() | ~((least >= region.row_lower) & (most <= region.row_upper))


class Constrained:
    """The cells `kept`, which ascend, under the constraint `rows`. `precision` is that of their scores."""

    def __init__(
        self, system: System, kept: Ints, rows: Ints, margins: Sequence[Numbers], precision: Sparse, free: Floats
    ) -> None:
        """`free`, (all cells,), holds their values without the constraints."""
        self.kept, self.precision, self.free = kept, precision, free[kept]
        self.system = replace(system, constraints=system.constraints.take(rows)).restrict(kept, free)
        self.functions = QuantileFunctions.of(margins, kept)

    def estimates(self, level: float, settings: Settings) -> CellEstimates:
        """By expectation propagation. A cell in a constraint row is a mean in any case. May raise NotSettled."""
        system = self.system
        start = project(system, self.free, settings) if system.constraints.function.products else None
        latent = LatentNormal(np.zeros(len(self.kept)), self.precision)
        given = condition(latent, system.cells, system.constraints, _ByCell(self.functions), start, settings.clock)
        in_rows = np.bincount(system.constraints.function.pattern().indices, minlength=len(self.kept)) > 0
        return given.estimates(level, in_rows | asked_as_means(system, settings))

    def simulated(self, level: float, settings: Settings) -> CellEstimates:
        """From a random walk, which also serves where cells with two humps keep the propagation from settling."""
        walk, generator = self.walk(project(self.system, self.free, settings)), np.random.default_rng(settings.seed)
        # No proposal is ever accepted, so every step is a sweep.
        given = Conditional(np.zeros(len(self.kept)), _Fixed(self.precision), _Fixed(np.full(len(self.kept), np.nan)))
        states = [walk.start]
        for _ in range(SWEEPS + SIMULATED_SWEEPS):
            settings.clock.remaining()
            states.append(walk.step(states[-1], given, generator))
        draws = np.array(states[-SIMULATED_SWEEPS:])
        mean = np.clip(draws.mean(axis=0), self.system.cells.lower, self.system.cells.upper)
        value = project(self.system, mean, settings) if self.system.constraints.broken(mean).any() else mean
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        return replace(
            CellEstimates.bare(value), se=draws.std(axis=0), lower=lower, upper=upper, mean=value, median=median
        )

    def walk(self, start: Floats) -> Walk:
        """`start`, (kept,), meets the constraints."""
        system = replace(self.system, cells=replace(self.system.cells, link=self.functions.links))
        return Walk(system, NO_INDEX, start, np.zeros(len(start)), _Fixed(self.precision), self.functions)

    def draw(
        self,
        walk: Walk,
        scores: Floats,
        values: Floats,
        normal: Floats,
        generator: np.random.Generator,
        settings: Settings,
    ) -> Floats:
        """From a draw without the constraints: its `scores` and `values`, (kept,) each.

        Linked cells that already meet the constraints keep that draw. The others walk, with their scores' means and
        standard deviations, (2, kept), in `normal`.
        """
        given = Conditional(normal[0], _Fixed(scaled(self.precision, 1 / normal[1], 1 / normal[1])), _Fixed(scores))
        state, proposal = walk.start, self.functions.to_data(self.functions.links, scores)
        for _ in range(SWEEPS):
            settings.clock.remaining()
            if ((state := walk.step(state, given, generator)) == proposal).all():
                break
        if walk.needs_projection:
            return project(self.system, state, settings)
        # Where it does no harm, undo the smoothing of point masses.
        cells, rows = self.system.cells, self.system.constraints
        exact = np.where((state == proposal) & (values >= cells.lower) & (values <= cells.upper), values, state)
        return np.where(np.isin(self._sets[1], self._sets[0][rows.broken(exact)]), state, exact)

    @cached_property
    def _sets(self) -> tuple[Ints, Ints]:
        return linked(self.system.constraints.function.pattern())


@dataclass(frozen=True)
class _Fixed:
    """A function that always gives one value, and can be sent to another process."""

    value: Floats | Sparse

    def __call__(self, *_: object) -> Floats | Sparse:
        return self.value
