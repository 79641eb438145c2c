"""The map between cells on the data's scale and the unknowns that an optimiser sees."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from emdsl.compile.design import moments
from emdsl.ir.functions import Curve, FunctionBuilder, Products, VectorFunction
from emdsl.ir.problem import Folded, Nonlinearity, Problem
from emdsl.ir.system import System
from emdsl.ir.transforms import FUNCTIONS, LINKS, apply, data_slope, to_data, to_working
from emdsl.numerics.arrays import Floats, Ints, entry_rows, reciprocal, row_maxima, scaled, widened
from emdsl.numerics.raking import inside
from emdsl.presolve.reduce import data_moments


@dataclass(frozen=True)
class CellScale:
    """link(cell) = centre + spread * x."""

    link: Ints
    centre: Floats
    spread: Floats

    @staticmethod
    def of(system: System) -> CellScale:
        cells = system.cells
        centre, spread = data_moments(system)
        centre = np.where(
            cells.link > 0, to_working(cells.link, inside(centre, cells.lower, cells.upper, spread)), centre
        )
        spread = np.where(cells.link > 0, 1.0, spread)
        for name in system.variables:
            column = system.columns.get(name)
            for code in np.unique(cells.link[column.cells]) if column else ():
                if code and column:
                    working = apply(LINKS[code], column.values)
                    if len(working := working[np.isfinite(working)]):
                        alike = column.cells[cells.link[column.cells] == code]
                        centre[alike], found = moments(working, name)
                        spread[alike] = found or 1.0
        return CellScale(cells.link, centre, spread)

    def working(self, x: Floats) -> Floats:
        return self.centre + self.spread * x[: len(self.centre)]

    def to_data(self, x: Floats) -> Floats:
        return to_data(self.link, self.working(x))

    def from_data(self, values: Floats) -> Floats:
        return (to_working(self.link, values) - self.centre) / self.spread

    def slope(self, x: Floats) -> Floats:
        """How far a cell moves on the data's scale for one unit of x."""
        return self.spread * data_slope(self.link, self.working(x))

    def rewrite(self, batch: Products) -> Iterator[Products]:
        """Products of curves in the cells, as products of curves in x: one batch for each mix of links."""
        kinds = sum(self.link[curve.index].astype(int) * len(LINKS) ** k for k, curve in enumerate(batch.curves))
        for kind in np.flatnonzero(np.bincount(kinds)):
            part = batch.take(kinds == kind)
            yield replace(part, curves=tuple(map(self._rewrite_curve, part.curves)))

    def _rewrite_curve(self, curve: Curve) -> Curve:
        link, steps = LINKS[self.link[curve.index[0]]], curve.steps
        if link != "identity":  # then the curve has no shift or stretch of its own
            steps = steps[1:] if steps[:1] == (link,) else (FUNCTIONS[link].inverse, *steps)
        shift = curve.shift + curve.stretch * self.centre[curve.index]
        return Curve(curve.index, shift, curve.stretch * self.spread[curve.index], steps, curve.power)

    def function(self, function: VectorFunction, unknowns: int) -> VectorFunction:
        matrix, plain = function.linear, self.link == 0
        linear = scaled(matrix, columns=self.spread * plain)
        linear.eliminate_zeros()
        builder = FunctionBuilder(function.constant + matrix @ (self.centre * plain), widened(linear, unknowns))
        curved = ~plain[matrix.indices]
        totals = Products(entry_rows(matrix)[curved], matrix.data[curved], (Curve.of(matrix.indices[curved]),))
        for batch in (totals, *function.products):
            for part in self.rewrite(batch):
                builder.add(part.rows, part.multiplier, *part.curves)
        return builder.build()


def constrained(
    system: System,
    scale: CellScale,
    residuals: VectorFunction,
    residual_lines: Ints,
    folded: Folded,
    start: Floats,
    nonlinearities: tuple[Nonlinearity, ...] = (),
) -> Problem:
    """The problem of minimising these residuals under the system's bounds and constraints."""
    cells, rows, size = system.cells, system.constraints, len(start)
    padding = np.full(size - len(cells), np.inf)
    lower, upper = scale.from_data(cells.lower), scale.from_data(cells.upper)
    start = np.append(inside(start[: len(cells)], lower, upper, np.ones(len(cells))), start[len(cells) :])
    function = scale.function(rows.function, size)
    norms = reciprocal(np.nan_to_num(row_maxima(function.jacobian(start)), posinf=0.0))
    for line in np.unique(rows.lines[function.nonlinear_rows()]):
        linear_in_cells = not rows.function.nonlinear_rows()[rows.lines == line].any()
        reason = (
            "it adds up cells that are modelled on a transformed scale"
            if linear_in_cells
            else "it is not linear in the missing cells"
        )
        nonlinearities += (Nonlinearity(int(line), reason),)
    return Problem(
        cell_count=len(cells),
        residuals=residuals,
        residual_lines=residual_lines,
        folded=folded,
        constraints=replace(function, constant=np.zeros(len(rows))).times(norms),
        row_lower=(rows.lower - function.constant) * norms,
        row_upper=(rows.upper - function.constant) * norms,
        constraint_lines=rows.lines,
        lower=np.append(lower, -padding),
        upper=np.append(upper, padding),
        start=start,
        shares=np.append(cells.share & (cells.link == 0) & (cells.lower == 0), padding < 0),
        nonlinearities=nonlinearities,
    )
