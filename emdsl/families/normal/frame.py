"""The data as the E-step wants it: one standardised matrix, its rows grouped by how many cells they miss."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from emdsl.compile.design import moments
from emdsl.compile.equations import INTERCEPT
from emdsl.errors import EstimationError
from emdsl.families.normal.structure import Structure
from emdsl.ir.system import System
from emdsl.ir.transforms import to_data, to_working
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries, joined
from emdsl.threads import on_threads

ROWS_IN_A_GROUP = 16_384
THREADS_FROM = 200_000  # entries of the table
LARGEST_MATRIX = 600_000_000
Item = TypeVar("Item")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Group:
    """A run of rows that are in the same blocks and miss the same number of cells, m."""

    regime: int
    rows: slice
    patterns: Ints  # (m, patterns): the missing variables, ascending
    pattern: Ints  # (rows,)
    variables: Ints  # (m, rows)
    places: Ints  # (m, rows), into the flattened rows of the matrix
    cells: Ints  # (m, rows), into System.cells
    width: int

    @cached_property
    def entries(self) -> Ints:
        """(m, m, patterns): where each pattern's block is in a flattened (width, width) matrix."""
        return self.patterns[:, None] * self.width + self.patterns[None]

    @cached_property
    def repeats(self) -> Ints:
        """The rows of each pattern."""
        return np.bincount(self.pattern)


class Frame:
    """Columns are the modelled variables, then the constant and the other covariates.

    `matrix`, (rows, width), is read-only. A row holds sqrt(weight) * (value - centre) / spread, so that the E-step
    needs no weights, and 0 in its missing cells. A regime is a set of rows that are in the same blocks. `scaling`
    gives the centres and spreads where they are not to be this table's own.
    """

    def __init__(
        self,
        system: System,
        structure: Structure,
        jobs: int | None = 1,
        scaling: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.system, self.structure = system, structure
        self.jobs = jobs if len(system.table_rows) * len(system.equations) >= THREADS_FROM else 1
        self.pieces = structure.pieces
        self.names = (*(piece.label for piece in self.pieces), *structure.covariates)
        self.index = {name: position for position, name in enumerate(self.names)}
        self.k, self.width = len(self.pieces), len(self.names)
        if len(system.table_rows) * self.width > LARGEST_MATRIX:
            raise EstimationError(
                f"`method em` with several incomplete columns holds its {self.width:,} terms densely, which is too "
                f"much for {len(system.table_rows):,} rows. Merge factor levels, or use `split by`"
            )
        self._sort_rows()
        weights = system.equations[0].weights
        self.root_weights = None if weights is None else np.sqrt(weights[self.order])
        self._fill(all(INTERCEPT in block.terms for block in structure.blocks), scaling)
        self.matrix.flags.writeable = False
        self._group_rows()

    def map(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """On separate cores. The items are the same whatever `jobs` is, so the sums are too."""
        return on_threads(work, list(items), self.jobs)

    def _sort_rows(self) -> None:
        masks = np.array([block.rows for block in self.structure.blocks])
        height = masks.shape[1]
        if masks.all():
            self.regimes, regime = np.ones((1, len(masks)), dtype=bool), np.zeros(height, dtype=np.int64)
        else:
            self.regimes, regime = np.unique(masks.T, axis=0, return_inverse=True)
        self.modelled = np.zeros((len(self.regimes), self.k), dtype=bool)  # by regime and variable
        for position, block in enumerate(self.structure.blocks):
            self.modelled[np.ix_(self.regimes[:, position], np.array([self.index[p.label] for p in block.members]))] = (
                True
            )

        self._holes = []
        count = np.zeros(height, dtype=np.int64)
        words = np.zeros((-(-self.k // 16), height), dtype=np.uint16)  # short keys sort by radix
        for variable, piece in enumerate(self.pieces):
            column = self.system.columns[piece.column]
            modelled = self.modelled[regime[column.missing], variable]
            self._holes.append((column.missing[modelled], column.cells[modelled]))
            count[column.missing[modelled]] += 1
            words[variable // 16, column.missing[modelled]] |= np.uint16(1 << variable % 16)
        kind = regime * (self.k + 1) + count
        order = np.lexsort((*words, kind.astype(np.min_scalar_type(kind.max()))))
        self.order: Ints = order[(self.regimes.sum(axis=1) > 0)[regime[order]]]
        self._kind, self._words = kind[self.order], words[:, self.order]
        self.regime: Ints = regime[self.order]

    def _column(self, position: int) -> Floats:
        if position < self.k:
            pieces, values = (self.pieces[position],), None
        else:
            term, level = self.structure.covariates[self.names[position]]
            pieces, values = term.pieces, None if term.codes is None else (term.codes == level).astype(float)  # type: ignore[assignment]
        for piece in pieces:
            factor = piece.of(self.system.columns[piece.column].values)
            values = factor if values is None else values * factor
        return np.ones(len(self.system.table_rows)) if values is None else values

    def _fill(self, centred: bool, scaling: Mapping[str, tuple[float, float]] | None) -> None:
        self.centre, self.spread = np.zeros(self.width), np.ones(self.width)
        everywhere = len(self.order) == len(self.system.table_rows)
        columns = np.empty((self.width, len(self.system.table_rows)))

        def standardise(position: int) -> None:
            values = self._column(position)
            unusable = np.flatnonzero(~np.isfinite(values))  # missing, or undefined on a row that does not use it
            if scaling is not None:
                self.centre[position], self.spread[position] = scaling.get(self.names[position], (0.0, 1.0))
            elif position != self.k:
                used = values if everywhere else values[self.order]
                centre, spread = moments(
                    used[np.isfinite(used)] if len(unusable) else used, self.names[position], centred
                )
                self.centre[position], self.spread[position] = centre, spread or abs(centre) or 1.0
            np.subtract(values, self.centre[position], out=columns[position])
            columns[position] *= 1 / self.spread[position]
            columns[position, unusable] = 0.0

        self.map(standardise, range(self.width))
        by_row = np.empty(columns.shape[::-1])
        runs = [slice(first, first + 4096) for first in range(0, columns.shape[1], 4096)]
        self.map(lambda rows: np.copyto(by_row[rows], columns[:, rows].T), runs)
        self.matrix: Floats = columns.reshape(by_row.shape)[: len(self.order)]  # the same memory, now free
        self.map(lambda rows: by_row.take(self.order[rows], axis=0, out=self.matrix[rows], mode="clip"), runs)
        if self.root_weights is not None:
            self.matrix *= self.root_weights[:, None]

    def _group_rows(self) -> None:
        place = np.empty(len(self.system.table_rows), dtype=np.int64)
        place[self.order] = np.arange(len(self.order))
        size = len(self.system.cells)
        self.cell_row, self.cell_variable = np.full(size, -1), np.full(size, -1)
        counts = self._kind % (self.k + 1)
        firsts = np.cumsum(counts) - counts
        cursor, by_row = firsts.copy(), np.empty(counts.sum(), dtype=np.int64)
        for variable, (positions, cells) in enumerate(self._holes):
            rows = place[positions]
            self.cell_row[cells], self.cell_variable[cells] = rows, variable
            by_row[cursor[rows]] = cells
            cursor[rows] += 1
        self.has_equation, self._cell_place = self.cell_row >= 0, self.cell_row * self.width + self.cell_variable
        root = 1.0 if self.root_weights is None else self.root_weights[self.cell_row]
        # link(cell) = cell_centre + cell_spread * its entry in the matrix
        self.cell_centre, self.cell_spread = self.centre[self.cell_variable], self.spread[self.cell_variable] / root

        new_pattern = np.append(True, (self._words[:, 1:] != self._words[:, :-1]).any(axis=0))
        edges = [0, *(np.flatnonzero(np.diff(self._kind)) + 1).tolist(), len(self.order)]
        self.groups: list[Group] = []
        self.complete: list[tuple[int, slice]] = []
        for begin, end in zip(edges, edges[1:], strict=False):
            regime, holes = divmod(int(self._kind[begin]), self.k + 1)
            if not holes:
                self.complete.append((regime, slice(begin, end)))
                continue
            cuts = np.linspace(begin, end, -(-(end - begin) // ROWS_IN_A_GROUP) + 1).astype(int)
            for first, last in zip(cuts, cuts[1:], strict=False):
                cells = np.ascontiguousarray(by_row[firsts[first] :][: (last - first) * holes].reshape(-1, holes).T)
                variables = self.cell_variable[cells]
                starts = np.append(True, new_pattern[first + 1 : last])
                places = variables + np.arange(last - first) * self.width
                patterns = np.ascontiguousarray(variables[:, starts])
                self.groups.append(
                    Group(
                        regime,
                        slice(first, last),
                        patterns,
                        np.cumsum(starts) - 1,
                        variables,
                        places,
                        cells,
                        self.width,
                    )
                )

    @cached_property
    def complete_products(self) -> Floats:
        products = np.zeros((len(self.regimes), self.width, self.width))
        for regime, rows in self.complete:
            products[regime] = self.matrix[rows].T @ self.matrix[rows]
        return products

    @cached_property
    def pattern_products(self) -> list[Floats | None]:
        """For each group whose patterns repeat often: (patterns, width, width), the products of the observed parts."""

        def condense(group: Group) -> Floats | None:
            rows, count = self.matrix[group.rows], group.patterns.shape[1]
            if len(rows) < count * self.width:
                return None
            return np.array([alike.T @ alike for alike in np.split(rows, np.flatnonzero(np.diff(group.pattern)) + 1)])

        return self.map(condense, self.groups)

    def group_rows(self, group: Group, cells: Floats) -> Floats:
        """(rows, width): a copy of the group's rows with these cells, (m, rows), in them."""
        rows = self.matrix[group.rows].copy()
        rows.reshape(-1)[group.places] = cells
        return rows

    def filled(self, cells: Floats) -> Floats:
        """(rows, width): a copy of the matrix with these cells, (cells,), in it."""
        matrix, modelled = self.matrix.copy(), slice(None) if self.has_equation.all() else self.has_equation
        matrix.reshape(-1)[self._cell_place[modelled]] = cells[modelled]
        return matrix

    def products(self, cells: Floats) -> Floats:
        """(regimes, width, width): the sums of squares and products of all rows, filled with these cells."""

        def of_group(group: Group) -> Floats:
            rows = self.group_rows(group, cells[group.cells])
            return rows.T @ rows

        products = self.complete_products.copy()
        for group, found in zip(self.groups, self.map(of_group, self.groups), strict=True):
            products[group.regime] += found
        return products

    @cached_property
    def row_counts(self) -> Floats:
        return np.bincount(self.regime, minlength=len(self.regimes)).astype(float)

    def observed(self, variables: Ints) -> Any:
        """The rows in which all these columns are known."""
        known = np.ones(len(self.order), dtype=bool)
        known[self.cell_row[np.isin(self.cell_variable, variables)]] = False
        return known

    def standardised(self, values: Floats) -> Floats:
        """Cells on the data's scale, as entries of the matrix."""
        return (to_working(self.system.cells.link, values) - self.cell_centre) / self.cell_spread

    def on_link_scale(self, cells: Floats) -> Floats:
        return self.cell_centre + self.cell_spread * cells

    def on_data_scale(self, cells: Floats) -> Floats:
        return to_data(self.system.cells.link, self.on_link_scale(cells))

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """Each ordered pair of cells in one row, in the order of the groups' (m, m, rows) arrays."""
        shapes = [(group.cells, (len(group.cells), *group.cells.shape)) for group in self.groups]
        return (
            joined([np.broadcast_to(cells[:, None], shape).ravel() for cells, shape in shapes], int),
            joined([np.broadcast_to(cells[None], shape).ravel() for cells, shape in shapes], int),
        )

    def cell_matrix(self, blocks: list[Floats]) -> Sparse:
        """One (m, m, rows) array for each group, as a block-diagonal matrix over the cells."""
        size = len(self.cell_row)
        return from_entries(joined([block.ravel() for block in blocks]), *self.pairs, (size, size))
