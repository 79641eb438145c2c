"""What `validate` hides in a series: runs as long as the real ones, and at a series' ends where those are.

A lone hole between two known values is far easier than one in the middle of five, or one past the last value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.compile.data import Data
from emdsl.compile.times import column_times, series_of
from emdsl.numerics.arrays import Floats, Ints, Mask, joined
from emdsl.syntax import nodes

TRIES = 30  # places for each run, and runs in a row that may find none


@dataclass(frozen=True)
class Timeline:
    """The points of all series, end to end and in order of time. A wide table has one column of points."""

    cells: Ints  # (points, columns): flat positions in the table's (rows, variables)
    unit: Ints  # (points,), ascending from 0
    time: Floats  # (points,)

    @cached_property
    def ends(self) -> Ints:
        """(units + 1,): where each series starts, and where the last one stops."""
        return np.searchsorted(self.unit, np.arange(self.unit[-1] + 2))

    def runs(self, missing: Mask, scored: Mask) -> Ints:
        """(runs, 3): the column, first point and length of each run of holes that are scored."""
        holes = (missing & scored).ravel()[self.cells]
        joins = np.pad(holes[1:] & holes[:-1] & (self.unit[1:] == self.unit[:-1])[:, None], ((1, 1), (0, 0)))
        (column, first), (_, last) = (np.nonzero((holes & ~joined_on).T) for joined_on in (joins[:-1], joins[1:]))
        return np.column_stack([column, first, last - first + 1])

    def hide_runs(
        self, missing: Mask, may_hide: Mask, scored: Mask, wanted: int, generator: np.random.Generator
    ) -> Mask:
        """About `wanted` scored cells, (rows, variables). Each run takes along the holes beside its original."""
        runs, holes, counted = (
            self.runs(missing, scored),
            missing.ravel()[self.cells],
            (may_hide & scored).ravel()[self.cells],
        )
        free, hidden, failures = may_hide.ravel()[self.cells], np.zeros(missing.size, dtype=bool), 0
        while wanted > 0 and len(runs) and failures < TRIES:
            column, first, length = runs[generator.integers(len(runs))]
            place = self._place(free[:, column], holes[:, column], first, length, generator)
            failures = failures + 1 if place is None else 0
            if place is not None:
                pattern = np.resize(holes[first : first + length], free[place].shape) & free[place]
                hidden[self.cells[place][pattern]] = True
                free[place] &= ~pattern
                wanted -= int((pattern & counted[place]).sum())
        return hidden.reshape(missing.shape)

    def _place(self, free: Mask, holes: Mask, first: int, length: int, generator: np.random.Generator) -> slice | None:
        """Known points for a copy of this run, with a known point on each side on which the original has one.

        A run at an end goes to the end of a series' known values. The few series that are known to the very end are
        not like those that stop early.
        """
        opens, closes = first == self.ends[self.unit[first]], first + length == self.ends[self.unit[first] + 1]
        for point in generator.integers(len(free), size=TRIES):
            begins, stops = self.ends[self.unit[point] : self.unit[point] + 2]
            if (opens or closes) and len(known := np.flatnonzero(~holes[begins:stops])):
                begins, stops = begins + known[0], begins + known[-1] + 1
            start = begins if opens else stops - length if closes else point
            stop = stops if closes else start + length
            low, high = start - (not opens), stop + (not closes)
            if begins <= low and high <= stops and free[low:high].all():
                return slice(start, stop)
        return None

    def straight_lines(self, values: Floats) -> Floats:
        """The table, (rows, variables), with each series' holes on the line between their neighbours, if it has any."""
        found = values.ravel().copy()
        points = np.arange(len(self.unit))
        for cells in self.cells.T:
            given = found[cells]
            before = np.maximum.accumulate(np.where(np.isnan(given), 0, points))
            after = np.minimum.accumulate(np.where(np.isnan(given), points[-1], points)[::-1])[::-1]
            left, right = (np.where(self.unit[at] == self.unit, given[at], np.nan) for at in (before, after))
            span = self.time[after] - self.time[before]
            line = left + (right - left) * (self.time - self.time[before]) / np.where(span != 0, span, 1.0)
            found[cells] = np.where(np.isnan(line), np.fmax(left, right), line)
        return found.reshape(values.shape)


def timeline_of(contenders: Sequence[Data], variables: Sequence[str]) -> Timeline | None:
    """That of the first model with a series. `variables` are the table's names for the columns of the masks."""
    width = len(variables)
    for data in contenders:
        if data.model.series is not None:
            rows, units, times, taken = [], [], [], 0
            for group in data.split():
                series = series_of(group)
                order = series.order(group.positions)
                rows.append(group.rows[order])
                units.append(taken + series.unit[order])
                times.append(series.time[order])
                taken += len(series.units)
            return Timeline(joined(rows)[:, None] * width + np.arange(width), joined(units), joined(times))
        for equation in data.model.equations:
            if isinstance(equation, nodes.TwoWay) and equation.series:
                names = [atom.name for atom in equation.columns]
                columns = [variables.index(data.table.resolve(name) or name) for name in names]
                cells = (data.rows[:, None] * width + columns).reshape(-1, 1)
                return Timeline(cells, np.repeat(data.positions, len(names)), np.tile(column_times(names), len(data)))
    return None


def constant_groups(contenders: Sequence[Data], variables: Sequence[str]) -> dict[int, Ints]:
    """For each variable that a model calls `constant`, by its place: every table row's group, or -1."""
    found: dict[int, Ints] = {}
    for data in contenders:
        for statement in data.model.constants:
            groups = np.full(data.table.n_rows, -1)
            groups[data.rows] = data.grouping([*data.model.split_by, *statement.by], None, "a `by` column")[0]
            names = (data.table.resolve(name.name) or name.name for name in statement.columns)
            found |= {variables.index(name): groups for name in names if name in variables}
    return found


def whole_groups(groups: Ints, may_hide: Mask, share: float, generator: np.random.Generator) -> Mask:
    """(rows,): the known cells of a share of the groups. One cell of a constant alone would just be copied back."""
    known = np.unique(groups[may_hide & (groups >= 0)])
    return may_hide & np.isin(groups, generator.permutation(known)[: max(round(share * len(known)), 1)])
