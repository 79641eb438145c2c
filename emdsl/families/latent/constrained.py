"""Draws of the cells that meet constraints among several cells.

Rows that break an inequality are drawn again. Equalities are met by moving the cells' standard normals along their
regression on the constrained sums, which for normal cells is an exact conditional draw, and for others keeps each cell
in its range and on its point masses. What is left over after that is removed by a projection.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.families.latent.copula import Copula, correlation_matrix
from emdsl.families.latent.likelihood import Expectation
from emdsl.families.latent.nearest import nearest_allowed, solve_singular
from emdsl.families.latent.prediction import Prediction
from emdsl.ir.system import HELPER
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, linked, row_maxima, scaled
from emdsl.optimise.starts import set_helpers
from emdsl.presolve.reduce import data_moments
from emdsl.settings import Settings

MOST_REDRAWS, MOST_REDRAWS_WITH_EQUALITIES = 60, 6
MOST_MOVES, CLOSE = 10, 0.05
LONGEST_MOVE = 3.0  # standard deviations
FREE = 1e4  # a cell with no equation has this many times the spread of its column


class ConstrainedDraws:
    def __init__(self, prediction: Prediction) -> None:
        self.prediction, self.system = prediction, prediction.system
        rows, cells = self.system.constraints, self.system.cells
        self.pattern = rows.function.pattern()
        self.modelled = prediction.row_of_cell >= 0
        self.defining = rows.attribute(lambda origin: origin.helper).astype(bool) & rows.is_equality
        # A narrow `within` is as unlikely to hold by chance as an equality.
        self.two_sided = np.isfinite(rows.lower) & np.isfinite(rows.upper) & ~self.defining
        self.most_redraws = MOST_REDRAWS_WITH_EQUALITIES if self.two_sided.any() else MOST_REDRAWS
        self.row_sets, self.cell_sets = linked(self.pattern)
        self._last: tuple[Expectation, Ints, Copula, Sparse] | None = None
        self.moves = 0  # so far, as a measure of work that is the same on every machine
        self.is_helper = cells.variable == HELPER

    @cached_property
    def typical(self) -> tuple[Floats, Floats]:
        centre, spread = data_moments(self.system)
        return np.clip(centre, self.system.cells.lower, self.system.cells.upper), spread

    def unconstrained(self, step: Expectation, generator: np.random.Generator) -> tuple[Floats, Ints]:
        """The cells, and each row's case."""
        values = self.typical[0].copy() if not self.modelled.all() else np.zeros(len(self.modelled))
        chosen = self.prediction.choose(step.shares, generator, np.arange(len(self.prediction.positions)))
        self.prediction.draw(step, chosen, generator, values)
        return values, chosen

    def draw(self, step: Expectation, generator: np.random.Generator, settings: Settings) -> Floats:
        for attempts_left in reversed(range(5)):
            try:
                return nearest_allowed(self.system, self.approximate(step, generator), settings)
            except TimeLimitError:
                raise
            except EstimationError:
                if not attempts_left:
                    raise
        raise AssertionError

    def approximate(self, step: Expectation, generator: np.random.Generator) -> Floats:
        """A draw that meets the constraints, or nearly so."""
        values, chosen = self.unconstrained(step, generator)
        if not len(self.system.constraints):
            return values
        again = np.ones(len(self.two_sided), dtype=bool)
        for attempt in range(self.most_redraws + 1):
            set_helpers(self.system, values)
            if (self.two_sided & again).any():
                values = self._moved(step, chosen, values, self.two_sided & again, generator)
            if not (broken := self._broken(values) & ~self.two_sided).any():
                return values
            again = np.isin(self.row_sets, self.row_sets[broken])
            if attempt < self.most_redraws:
                reached = self.pattern.T @ (broken | (again & self.defining)).astype(float) > 0
                rows = np.unique(self.prediction.row_of_cell[reached & self.modelled])
                self.moves += 1
                chosen[rows] = self.prediction.choose(step.shares, generator, rows)
                self.prediction.draw(step, chosen[rows], generator, values)
        return self._moved(step, chosen, values, again & (broken | self.two_sided), generator)

    def _broken(self, values: Floats) -> Mask:
        """A helper outside its bounds counts against the row that defines it."""
        cells = self.system.cells
        outside = self.is_helper & ~((values >= cells.lower) & (values <= cells.upper))
        return self.system.constraints.broken(values) | (self.defining & (self.pattern @ outside.astype(float) > 0))

    def _copula(self, step: Expectation, chosen: Ints) -> tuple[Copula, Sparse]:
        """Of the numeric cells in rows that a constraint reaches, given these cases; and their correlations."""
        if self._last is None or self._last[0] is not step or not np.array_equal(self._last[1], chosen):
            prediction, shares = self.prediction, np.zeros(len(step.shares))
            shares[chosen] = 1.0
            normals, row = prediction.normals(step), prediction.row_of_cell
            marginals = prediction.marginals(step, shares, normals)
            copula = Copula(
                len(row), [marginal for marginal in marginals if not self.system.kind(marginal.window.column).is_factor]
            )
            correlation = sparse.diags_array(~copula.curved * 1.0, format="csr")
            if (moving := copula.curved & np.isin(row, row[self.pattern.indices])).any():
                correlation = correlation + correlation_matrix(prediction, step, normals, shares, moving)
            self._last = step, chosen.copy(), copula, correlation
        return self._last[2:]

    def _moved(
        self, step: Expectation, chosen: Ints, values: Floats, wanted: Mask, generator: np.random.Generator
    ) -> Floats:
        """The cells after a move onto the `wanted` constraint rows."""
        prediction, cells = self.prediction, self.system.cells
        wanted = wanted | (self.defining & np.isin(self.row_sets, self.row_sets[wanted]))
        rows = self.system.constraints.take(np.flatnonzero(wanted))
        in_rows = self.pattern.T @ wanted.astype(float) > 0
        copula, correlation = self._copula(step, chosen)
        moving = copula.curved & np.isin(prediction.row_of_cell, prediction.row_of_cell[in_rows])
        free = in_rows & ~copula.curved
        index, loose = np.flatnonzero(moving), np.flatnonzero(free)

        values, latent = values.copy(), np.zeros(len(values))
        latent[index] = np.clip(copula.to_latent(index, values[index], generator.random(len(index))), -6, 6)
        # A total with room aims at a random point of it; a broken inequality aims just inside its end.
        spread = np.zeros(len(values))
        spread[index] = np.ptp(copula.to_data(index, np.full((2, len(index)), [[-2.0], [2.0]])), axis=0) / 4
        spread[loose] = FREE * self.typical[1][loose] if len(loose) else 0.0
        reached = np.nan_to_num(rows.function.value(values))
        room = np.minimum(abs(rows.function.jacobian(values)) @ np.where(free, 0, spread), rows.upper - rows.lower)
        depth = np.nan_to_num(room) * generator.random(len(rows)) * np.where(np.isinf(rows.upper - rows.lower), 0.2, 1)
        target = np.where(reached < rows.lower, rows.lower + depth, np.minimum(reached, rows.upper - depth))

        # The last few per cent of the sum's spread are left to `nearest_allowed`, as is less than one step of a count.
        weights = abs(rows.function.jacobian(values))
        close = CLOSE * np.sqrt(np.nan_to_num(weights.power(2) @ (spread * ~free) ** 2))
        close = np.maximum(close, 0.5 * row_maxima(scaled(weights, columns=cells.integer.astype(float))))
        for move in range(MOST_MOVES):
            shortfall = np.nan_to_num(target - rows.function.value(values), posinf=0.0, neginf=0.0)
            jacobian = rows.function.jacobian(values)
            jacobian = sparse.csr_array(
                (np.nan_to_num(jacobian.data), jacobian.indices, jacobian.indptr), jacobian.shape
            )
            done = np.abs(shortfall) <= (np.maximum(rows.tolerance, close) if move else rows.tolerance)
            if done.all():
                break
            self.moves += 1
            slope = spread.copy()
            around = copula.to_data(index, latent[index] + np.array([[-0.5], [0.5]]))
            slope[index] = np.maximum(around[1] - around[0], 0.1 * spread[index])
            directions = correlation @ scaled(jacobian, columns=spread).T
            change = directions @ solve_singular(scaled(jacobian, columns=slope) @ directions, shortfall * ~done)
            latent[index] += np.clip(change[index], -LONGEST_MOVE, LONGEST_MOVE)
            values[index] = copula.to_data(index, latent[index])
            values[loose] += spread[loose] * change[loose]
            stuck = loose[(values[loose] < cells.lower[loose]) | (values[loose] > cells.upper[loose])]
            values[stuck], spread[stuck] = np.clip(values[stuck], cells.lower[stuck], cells.upper[stuck]), 0.0
        return values
