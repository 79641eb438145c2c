"""Lower a presolved system to the Problem that a backend solves: the concatenated ANCOVA of equation (9)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from emdsl.compile.design import ROWS_AT_ONCE, Design, ScaledTerm
from emdsl.compile.scaling import CellScale, constrained
from emdsl.ir.functions import Curve, FunctionBuilder, Products, VectorFunction, stack
from emdsl.ir.problem import Folded, Nonlinearity, Problem
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints, Sparse, joined, row_view, runs, scaled, stacked, widened


@dataclass(frozen=True)
class Lowered:
    """A problem, and the way back from its unknowns to cells, coefficients and sums of squares."""

    system: System
    problem: Problem
    scale: CellScale
    shift: Floats
    to_raw: Sparse  # coefficients = shift + to_raw @ x
    unit: float  # the sum of squares that one unit of the objective stands for
    owners: Ints  # (residuals,): the equation of each
    folded: tuple[tuple[slice, float, Folded], ...] = ()  # each equation's coefficients in x, weight and complete rows

    def squares(self, x: Floats) -> Floats:
        """(equations,): the sums of squares, in the data's units."""
        incomplete = np.bincount(self.owners, self.problem.residuals.value(x) ** 2, len(self.folded))
        return self.unit * (incomplete + [factor * part.value(x[span]) for span, factor, part in self.folded])

    def coefficients(self, x: Floats) -> Floats:
        return self.shift + self.to_raw @ x


def lower(system: System, variances: Sequence[float] | None = None) -> Lowered:
    """With `variances`, one for each equation, the coefficients keep their own units, ready to be fixed."""
    raw = variances is not None
    cells = len(system.cells)
    scale = CellScale.of(system)
    designs = [Design(system, equation, raw) for equation in system.equations]
    starts = np.cumsum([cells] + [design.width for design in designs]).tolist()
    size = starts[-1]
    if variances is None:
        sizes = [d.response.spread**2 * (1.0 if d.weights is None else d.weights.mean()) for d in designs]
        unit = float(max(sizes, default=1.0))
        factors = [design.response.spread**2 / unit for design in designs]
    else:
        unit, factors = 1.0, [1 / variance for variance in variances]

    functions, causes = [], []
    for design, start, factor in zip(designs, starts, factors, strict=False):
        weights = np.ones(len(design.open_rows)) if design.weights is None else design.weights[design.open_rows]
        functions.append(_residuals(system, design, scale, start, size, np.sqrt(factor * weights)))
        if functions[-1].products:
            causes.append(Nonlinearity(design.equation.line, _cause(system, design)))
    owners = np.repeat(np.arange(len(designs)), [function.size for function in functions]).astype(int)
    lines = np.array([design.equation.line for design in designs], dtype=int)[owners]

    empty = sparse.csr_array((cells, cells))
    pairs: list[tuple[float, Folded]] = []
    if raw or not designs:
        folded = Folded(sparse.csr_array((size, size)), np.zeros(size), 0.0, 0)
        shift, to_raw = np.zeros(size - cells), sparse.eye_array(size, format="csr")[cells:]
    else:
        pairs = list(zip(factors, (design.folded for design in designs), strict=True))
        folded = Folded(
            sparse.block_diag([empty, *(factor * part.gram for factor, part in pairs)], format="csr"),
            joined([np.zeros(cells), *(part.centre for _, part in pairs)]),
            sum(factor * part.minimum for factor, part in pairs),
            sum(part.count for _, part in pairs),
        )
        shift = joined([design.shift for design in designs])
        to_raw = widened(sparse.block_diag([design.to_raw for design in designs], format="csr"), size, cells)

    given = scale.from_data(system.cells.start)
    start = np.append(np.where(np.isfinite(given), given, 0.0), folded.centre[cells:])
    problem = constrained(system, scale, stack(functions, size), lines, folded, start, tuple(dict.fromkeys(causes)))
    parts = tuple((slice(starts[at], starts[at + 1]), *pair) for at, pair in enumerate(pairs))
    return Lowered(system, problem, scale, shift, to_raw, unit, owners, parts)


def _cause(system: System, design: Design) -> str:
    for piece in design.equation.predictors:
        if len(system.unknown_in(design.equation, (piece,))):
            return f"the predictor `{piece.column}` has missing cells, and each multiplies a coefficient"
    return f"`{design.equation.response.column}` is used under more than one transform or under a power"


def _residuals(
    system: System, design: Design, scale: CellScale, start: int, size: int, factors: Floats
) -> VectorFunction:
    builder = FunctionBuilder.zero(len(factors), size)
    for term in (design.response, *design.terms):
        if any(len(system.columns[piece.column].missing) for piece in term.term.pieces):
            _add_unknown_entries(builder, system, design, term, scale, start)
    unknown = builder.build().times(factors)
    constant = unknown.constant.copy()

    def with_known(rows: slice) -> Sparse:
        response, known = design.open_part(rows)
        constant[rows] += factors[rows] * response
        return row_view(unknown.linear, rows) + scaled(widened(known, size, start), rows=-factors[rows])

    parts = map(with_known, runs(len(factors), ROWS_AT_ONCE))
    linear = stacked(parts, unknown.linear.shape, unknown.linear.nnz + len(factors) * len(design.terms))
    return VectorFunction(constant, linear, unknown.products)


def _add_unknown_entries(
    builder: FunctionBuilder, system: System, design: Design, term: ScaledTerm, scale: CellScale, start: int
) -> None:
    """The response, or minus a coefficient times its term, on the rows where that holds an unknown."""
    equation, pieces = design.equation, term.term.pieces
    positions = design.open_rows if equation.rows is None else equation.rows[design.open_rows]
    cells = [system.columns[piece.column].cells_at(positions) for piece in pieces]
    codes = np.zeros(len(positions), dtype=int) if term.term.codes is None else term.term.codes[positions]
    kinds = sum((piece_cells >= 0).astype(int) << bit for bit, piece_cells in enumerate(cells)) * (codes >= 0)
    for kind in np.unique(kinds[kinds > 0]):
        rows = np.flatnonzero(kinds == kind)
        multiplier, curves = np.ones(len(rows)), []
        for bit, piece in enumerate(pieces):
            if kind >> bit & 1:
                curves.append(Curve.of(cells[bit][rows], (piece.transform,), piece.power))
            else:
                multiplier = multiplier * piece.of(system.columns[piece.column].values[positions[rows]])
        for part in scale.rewrite(Products(rows, multiplier, tuple(curves))):
            is_response = term is design.response
            sign = np.full(len(part.rows), 1.0 if is_response else -1.0)
            coefficient = () if is_response else (Curve.of(start + term.offset + codes[part.rows]),)
            curve = part.curves[0]
            if len(part.curves) == 1 and curve.is_affine:
                # Centre inside the curve, so that a large mean cancels exactly.
                shift = (part.multiplier * curve.shift - term.centre) / term.spread
                curve = replace(curve, shift=shift, stretch=part.multiplier * curve.stretch / term.spread)
                builder.add(part.rows, sign, curve, *coefficient)
            else:
                builder.add(part.rows, sign * part.multiplier / term.spread, *part.curves, *coefficient)
                builder.add(part.rows, -sign * term.centre / term.spread, *coefficient)
