"""A system's cells under fitted models: their estimates, and draws of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from emdsl.conditioning import NotSettled, asked_as_means
from emdsl.families.mixture.calibration import SCORES
from emdsl.families.mixture.constrained import Constrained, QuantileFunctions, binding_rows
from emdsl.families.mixture.copula import score_precision
from emdsl.families.mixture.margins import Levels, Numbers
from emdsl.families.mixture.model import Forecast
from emdsl.inference.estimates import CellEstimates
from emdsl.ir.kinds import Kind, LevelProbabilities
from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, joined
from emdsl.settings import Settings


class Completion:
    """The cells of a system, under its bounds and plain constraints.

    `directions` orders each forecast's levels for draws. `source`, (cells,), gives each cell's number in the forecasts,
    where that is not its own.
    """

    def __init__(
        self,
        system: System,
        forecasts: Sequence[Forecast],
        directions: Sequence[Floats] | None = None,
        source: Ints | None = None,
    ) -> None:
        self.system, self.forecasts, self.directions = system, forecasts, directions
        self.smooth: list[Numbers] = []  # those that can be moved to meet a constraint
        self.notices: list[Notice] = []  # of the last estimates
        self.gapped: list[Numbers] = []
        self.factors: list[Levels] = []
        self.owner = np.full(len(system.cells), -1)  # the forecast that each cell takes its distribution from
        self.tables = [forecast.table.cells for forecast in forecasts]  # (rows, variables) each: the cell, or -1
        if source is not None:
            self.tables = [
                np.where(np.isin(table, source), np.searchsorted(source, table), -1) for table in self.tables
            ]
        for index, (forecast, table) in enumerate(zip(forecasts, self.tables, strict=True)):
            for variable, predicted in enumerate(forecast.by_variable):
                cells = table[forecast.table.cells[:, variable] >= 0, variable]
                if (new := (cells >= 0) & (self.owner[cells] < 0 if len(self.owner) else False)).any():
                    self._add(index, variable, cells[new], predicted[new])
        self.modelled = self.owner >= 0
        self.margins: list[Numbers | Levels] = [*self.smooth, *self.gapped, *self.factors]

    def _add(self, index: int, variable: int, cells: Ints, predicted: Floats) -> None:
        ensemble, self.owner[cells] = self.forecasts[index].model.ensemble, index
        coder, bounds = (
            ensemble.coding.coders[variable],
            np.array([self.system.cells.lower[cells], self.system.cells.upper[cells]]),
        )
        if coder.points is not None:
            span = ensemble.coding.spans[variable]
            places = coder.points @ (np.ones(coder.width) if self.directions is None else self.directions[index][span])
            present = self.system.kind(coder.variable.name)
            self.factors.append(_levels(cells, predicted, places, coder.variable.levels, present).bounded(bounds))
        elif len(coder.variable.support) > 1:
            self.gapped.append(Numbers(ensemble, variable, cells, predicted, bounds))
        else:
            self.smooth.append(Numbers(ensemble, variable, cells, predicted))

    def of_cells(self, system: System, cells: Ints) -> Completion:
        """For a system whose unknowns are these of the cells, which ascend."""
        return Completion(system, self.forecasts, self.directions, cells)

    def log_chances(self, cells: Ints, lower: Floats, upper: Floats) -> Floats:
        """That each of these cells, which may repeat, lies between these values: all (entries,)."""
        lower, upper = (
            np.maximum(lower, self.system.cells.lower[cells]),
            np.minimum(upper, self.system.cells.upper[cells]),
        )
        logs = np.zeros(len(cells))
        for margin in self.margins:
            if (held := np.isin(cells, margin.cells)).any():
                logs[held] = margin.take(np.searchsorted(margin.cells, cells[held])).log_chance(
                    lower[held], upper[held]
                )
        return np.where(lower <= upper, np.maximum(logs, -500), -np.inf)

    def at(self, scores: Floats) -> Floats:
        """(cells,): the values at these normal scores, (cells,); NaN for a cell with no equation."""
        values = np.full(len(scores), np.nan)
        for margin in self.margins:
            values[margin.cells] = margin.at(scores[margin.cells, None])[:, 0]
        return values

    @cached_property
    def ranges(self) -> Floats:
        """(2, cells): how far each can go without the constraints."""
        ranges = np.array([self.system.cells.lower, self.system.cells.upper])
        for margin in (*self.smooth, *self.gapped):
            ranges[:, margin.cells] = margin.at(SCORES[[0, -1]]).T
        return ranges

    @cached_property
    def binding(self) -> Mask:
        """(constraint rows,): those that could matter. `estimates` adds any that the others make matter."""
        cells = self.system.cells
        return binding_rows(self.system, np.clip(self.ranges, cells.lower, cells.upper))

    def constrained(self, rows: Mask, free: Floats) -> Constrained | None:
        """None where neither these constraint rows nor any bound can change a cell. `free` is (cells,)."""
        system, cells = self.system, self.system.cells
        touched = (self.ranges[0] < cells.lower) | (self.ranges[1] > cells.upper) | ~self.modelled
        touched |= system.constraints.function.pattern().T @ rows.astype(float) > 0
        movable = ~self.modelled
        for margin in self.smooth:
            movable[margin.cells] = True
        if not (touched & movable).any():
            return None
        kept = np.flatnonzero(movable & (touched | np.isin(cells.row, cells.row[touched & self.modelled])))
        return Constrained(system, kept, np.flatnonzero(rows), self.smooth, self._precision(kept), np.nan_to_num(free))

    def _precision(self, kept: Ints) -> Sparse:
        """(kept, kept): of these cells' scores."""
        precision, cells = sparse.csr_array((len(kept), len(kept))), self.system.cells
        for index, forecast in enumerate(self.forecasts):
            place = np.full(len(cells) + 1, -1)  # the last stands for a cell of -1
            place[kept] = np.where(self.owner[kept] == index, np.arange(len(kept)), -1)
            arguments = forecast.rows, place[self.tables[index]], len(kept)
            precision += score_precision(forecast.model.ensemble, *arguments)
        return precision

    def chi_squares(self, values: Floats) -> Floats:
        """(fills,): the squared Mahalanobis length of the numeric cells' scores, for `values` of (fills, cells)."""
        kept = np.sort(joined([margin.cells for margin in self.smooth], int))
        functions = QuantileFunctions.of(self.smooth, kept)
        scores = functions.to_working(functions.links, values[:, kept])
        return ((scores @ self._precision(kept)) * scores).sum(axis=1)

    def estimates(self, level: float, settings: Settings) -> CellEstimates:
        free, rows = self.free_estimates(level, settings), self.binding
        while (part := self.constrained(rows, free.value)) is not None:
            try:
                estimates = part.estimates(level, settings)
            except NotSettled:
                estimates = part.simulated(level, settings)
                message = (
                    "the cells under constraints are summarised from a simulation, so they vary a little with --seed"
                )
                self.notices = [Notice("approximate_se", f"line {self.system.equations[0].line}: {message}")]
            given = merged(free, self._with_point_masses(part, estimates), part.kept)
            if not (further := self.system.constraints.broken(given.value) & ~rows).any():
                return given
            self.binding = rows = rows | further
        return free

    def _with_point_masses(self, part: Constrained, estimates: CellEstimates) -> CellEstimates:
        """An interval that ends within a smoothed point mass is widened to hold the mass itself."""
        ends, scores = np.array([estimates.lower, estimates.upper]), np.zeros(len(self.system.cells))
        for end, outer in zip(ends, (np.fmin, np.fmax), strict=True):
            scores[part.kept] = np.nan_to_num(part.functions.to_working(part.functions.links, end))
            exact = np.clip(self.at(scores)[part.kept], part.system.cells.lower, part.system.cells.upper)
            varies = (estimates.se > 0) & (np.abs(scores[part.kept]) < SCORES[-1])
            end[varies] = outer(end, exact)[varies]
        return replace(estimates, lower=ends[0], upper=ends[1])

    def free_estimates(self, level: float, settings: Settings) -> CellEstimates:
        system, score, as_means = self.system, ndtri((1 + level) / 2), asked_as_means(self.system, settings)
        estimates = CellEstimates.bare(np.full(len(system.cells), np.nan))
        mean, median, probabilities = estimates.value.copy(), estimates.value.copy(), []

        def record(cells: Ints, shares: Floats) -> None:
            kind = system.kind(name := system.variables[system.cells.variable[cells[0]]])
            estimates.value[cells] = np.array(kind.values)[shares.argmax(axis=1)]
            probabilities.append(LevelProbabilities(name, kind.levels, system.cells.row[cells], shares))

        for margin in (*self.smooth, *self.gapped):
            cells = margin.cells
            mean[cells], estimates.se[cells] = margin.moments()
            estimates.lower[cells], median[cells], estimates.upper[cells] = margin.at(np.array([-score, 0, score])).T
            estimates.value[cells] = np.where(as_means[cells], margin.points(mean[cells]), median[cells])
            if (kind := system.kind(system.variables[system.cells.variable[cells[0]]])).levels:
                record(cells, margin.level_probabilities(np.array(kind.values)))
        for factor in self.factors:
            record(factor.cells, factor.probabilities)
            mean[factor.cells] = median[factor.cells] = estimates.value[factor.cells]
        return replace(estimates, mean=mean, median=median, probabilities=tuple(probabilities))


def _levels(cells: Ints, probabilities: Floats, places: Floats, fitted: Sequence[str], present: Kind) -> Levels:
    """From the levels that were `fitted` to those `present` in this table. One that was not fitted gets no chance."""
    position = {level: at for at, level in enumerate(fitted)}
    source = [position.get(level, -1) for level in present.levels]
    order = np.argsort(np.append(places, 0.0)[source], kind="stable")
    return Levels(
        cells, np.pad(probabilities, ((0, 0), (0, 1)))[:, source], order, np.array(present.values, dtype=float)
    )


def merged(whole: CellEstimates, part: CellEstimates, cells: Ints) -> CellEstimates:
    """With the estimates of these cells replaced by `part`."""
    changes: dict[str, Any] = {}
    for field in fields(whole):
        if isinstance(values := getattr(whole, field.name), np.ndarray):
            changes[field.name] = values.copy()
            changes[field.name][cells] = getattr(part, field.name)
    return replace(whole, **changes)
