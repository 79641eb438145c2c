"""One equation as well-conditioned numbers: centred and scaled columns, with the complete rows folded away."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from emdsl.errors import DataError
from emdsl.ir.problem import Folded
from emdsl.ir.system import Equation, Piece, System, Term
from emdsl.numerics.arrays import (
    NO_INDEX,
    Floats,
    Ints,
    Sparse,
    entry_rows,
    from_dense,
    from_entries,
    gram,
    joined,
    mean_and_spread,
    runs,
)
from emdsl.numerics.factor import Factor

LARGEST = 1e150  # beyond this, squares overflow
ROWS_AT_ONCE = 16_384


def term_values(system: System, equation: Equation, pieces: tuple[Piece, ...]) -> Floats:
    """The product of the pieces on the equation's rows; NaN where one is unknown."""
    factors = [piece.of(equation.select(system.columns[piece.column].values)) for piece in pieces]
    if not factors:
        return np.broadcast_to(1.0, row_count(system, equation))
    with np.errstate(over="ignore"):
        return factors[0] if len(factors) == 1 else np.prod(factors, axis=0)


def row_count(system: System, equation: Equation) -> int:
    return len(system.columns[equation.response.column].values if equation.rows is None else equation.rows)


def offsets(equation: Equation) -> list[int]:
    """Where each term's coefficients start."""
    return np.cumsum([0] + [len(term.names) for term in equation.terms]).tolist()


def moments(values: Floats, label: str, centred: bool = True) -> tuple[float, float]:
    """As `mean_and_spread`, but a column that is constant up to rounding has spread 0."""
    mean, spread = mean_and_spread(values, centred)
    if not spread < LARGEST or not abs(mean) < LARGEST or (spread < 1 / LARGEST and (np.abs(values - mean) > 0).any()):
        raise DataError(f"`{label}` holds values too large or too small to square; change its units")
    if spread > 4e-15 * abs(mean) or not mean:
        return mean, spread
    return float(values[np.argmin(np.isnan(values))]), 0.0


@dataclass(frozen=True)
class ScaledTerm:
    term: Term
    offset: int
    values: Floats
    centre: float
    spread: float  # infinite for a constant beside an intercept, which then drops out exactly


class Design:
    """raw coefficients = shift + to_raw @ scaled coefficients. Residuals are in units of the response's spread.

    With `raw`, nothing is centred or scaled and nothing is folded: the coefficients are given, not estimated.
    """

    def __init__(self, system: System, equation: Equation, raw: bool = False) -> None:
        self.equation, self.width = equation, len(equation.names)
        self.height = row_count(system, equation)
        self.weights = None if equation.weights is None else equation.select(equation.weights)
        self._unit = None if raw else self._constant_columns()
        starts = offsets(equation)
        self.terms = [self._scale(system, term, at, raw) for term, at in zip(equation.terms, starts, strict=False)]
        values = term_values(system, equation, (equation.response,))
        centre, spread = (0.0, 1.0) if raw else moments(values, equation.response.label, self._unit is not None)
        self.response = ScaledTerm(Term((), (equation.response,)), -1, values, centre, spread or abs(centre) or 1.0)

        unknown = np.zeros(len(system.columns[equation.response.column].values), dtype=bool)
        for piece in equation.pieces:
            unknown[system.columns[piece.column].missing] = True
        self._is_open = equation.select(unknown)
        self.open_rows: Ints = np.flatnonzero(self._is_open)
        self._dense = [term for term in self.terms if term.term.codes is None]
        self._rotation: Floats | None = None
        if not raw:
            self.folded = self._fold()
            self.shift, self.to_raw = self._unscaling()

    def _constant_columns(self) -> Ints | None:
        """The coefficients whose columns add up to 1 on every row, if there are such."""
        for term, at in zip(self.equation.terms, offsets(self.equation), strict=False):
            if not term.pieces and not term.baseline:
                return at + np.arange(len(term.names))
        return None

    def _indicators(self, term: Term) -> Sparse | None:
        """coefficients x the term's own: columns that add up to 1 where each applies, so that it can be centred."""
        shape = (self.width, len(term.names))
        unit = NO_INDEX if self._unit is None else self._unit
        if term.codes is None:
            return from_entries(np.ones(len(unit)), unit, np.zeros(len(unit)), shape) if len(unit) else None
        codes = self.equation.select(term.codes)
        for other, at in zip(self.equation.terms, offsets(self.equation), strict=False):
            if other.pieces or other.codes is None:
                continue
            theirs, within = self.equation.select(other.codes), np.full(len(other.names) + 1, -1)
            within[theirs] = codes  # the last is for the other's reference level
            if not np.array_equal(within[theirs], codes) or (within[-1] >= 0 and not len(unit)):
                continue
            levels = np.flatnonzero(within[:-1] >= 0)
            found = from_entries(np.ones(len(levels)), at + levels, within[levels], shape)
            if within[-1] < 0:
                return found
            # The reference level is the constant less every other level.
            rows = np.append(unit, at + np.arange(len(other.names)))
            signs = np.repeat([1.0, -1.0], [len(unit), len(other.names)])
            return found + from_entries(signs, rows, np.full(len(rows), within[-1]), shape)
        return None

    def _scale(self, system: System, term: Term, offset: int, raw: bool) -> ScaledTerm:
        values = term_values(system, self.equation, term.pieces)
        if raw or not term.pieces:
            return ScaledTerm(term, offset, values, 0.0, 1.0)
        centred = self._indicators(term) is not None
        centre, spread = moments(values, ":".join(piece.label for piece in term.pieces), centred)
        if not spread:
            spread = (abs(centre) or 1.0) if np.isnan(values).any() else np.inf
        return ScaledTerm(term, offset, values, centre, spread)

    def _dense_rows(self, rows: Ints | slice) -> Floats:
        """The dense columns and then the response, one to a row of the result. Unknown entries are 0."""
        block = np.array([term.values[rows] for term in (*self._dense, self.response)])
        block -= np.array([[term.centre] for term in (*self._dense, self.response)])
        block *= np.array([[1 / term.spread] for term in (*self._dense, self.response)])
        np.copyto(block, 0.0, where=np.isnan(block))
        if self._rotation is not None:
            block[:-1] = self._rotation.T @ block[:-1]
        return block

    def _sparse_rows(self, rows: Ints | slice, count: int) -> Sparse:
        values, places, columns = [], [], []
        for scaled in self.terms:
            if scaled.term.codes is not None:
                codes = scaled.term.codes[rows if self.equation.rows is None else self.equation.rows[rows]]
                entries = (scaled.values[rows] - scaled.centre) / scaled.spread
                kept = np.flatnonzero((codes >= 0) & ~np.isnan(entries))
                values.append(entries[kept])
                places.append(kept)
                columns.append(scaled.offset + codes[kept])
        return from_entries(joined(values), joined(places, int), joined(columns, int), (count, self.width))

    def open_part(self, run: slice) -> tuple[Floats, Sparse]:
        """The known parts of the response and of the design, on a run of the rows that hold an unknown."""
        rows = self.open_rows[run]
        count, block = len(rows), self._dense_rows(rows)
        packed = from_dense(block[:-1].T)
        columns = np.tile(np.array([term.offset for term in self._dense], dtype=packed.indices.dtype), count)
        design = sparse.csr_array((packed.data, columns, packed.indptr), shape=(count, self.width))
        if len(self._dense) < len(self.terms):
            design = design + self._sparse_rows(rows, count)
        return block[-1], design

    def _complete_blocks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Runs of rows: their weights (0 where a cell is unknown) and their dense columns."""
        for rows in runs(self.height, ROWS_AT_ONCE):
            weights = ~self._is_open[rows] * (1.0 if self.weights is None else self.weights[rows])
            yield rows, weights, self._dense_rows(rows)

    def _fold(self) -> Folded:
        dense = np.array([term.offset for term in self._dense], dtype=int)
        thin = self._sparse_rows(slice(None), self.height) if len(dense) < len(self.terms) else None
        products, cross = np.zeros((len(dense) + 1,) * 2), np.zeros((self.width, len(dense) + 1))
        weights = np.zeros(self.height)  # untouched, and so free, without factors
        for rows, run_weights, block in self._complete_blocks():
            if thin is not None:
                weights[rows] = run_weights
                cross += thin[rows].T @ (block * run_weights).T
            block *= np.sqrt(run_weights)
            products += block @ block.T
        if self._rotation is None and self._rotate(products[:-1, :-1]):
            return self._fold()
        place = sparse.eye_array(self.width, format="csr")[dense]
        mixed = sparse.csr_array(cross[:, :-1]) @ place
        matrix = place.T @ sparse.csr_array(products[:-1, :-1]) @ place + mixed + mixed.T
        matrix = (matrix if thin is None else matrix + gram(thin, weights)).tocsr()
        right = cross[:, -1] + place.T @ products[:-1, -1]
        centre = Factor(matrix).solve(right)
        minimum = products[-1, -1] - centre @ right
        if minimum < 1e-3 * products[-1, -1]:
            # A close fit: the difference above has lost digits, so add up the residuals themselves.
            other = np.zeros(self.height) if thin is None else thin @ centre
            minimum = sum(
                weight @ (block[-1] - centre[dense] @ block[:-1] - other[rows]) ** 2
                for rows, weight, block in self._complete_blocks()
            )
        return Folded(matrix, centre, float(minimum), self.height - len(self.open_rows))

    def _rotate(self, products: Floats) -> bool:
        """Replace nearly collinear complete columns, such as the powers of a year, by orthogonal ones."""
        chosen = [i for i, term in enumerate(self._dense) if term.term.pieces and np.isfinite(term.spread)]
        values = np.linalg.eigvalsh(products[np.ix_(chosen, chosen)]) if len(chosen) > 1 else np.ones(1)
        if values[0] > 1e-6 * values[-1]:
            return False
        chosen = [i for i in chosen if not np.isnan(self._dense[i].values.sum())]
        if len(chosen) < 2:
            return False
        triangle: Any = np.zeros((len(chosen), len(chosen)))
        for _, _, block in self._complete_blocks():
            triangle = np.linalg.qr(np.vstack([triangle, block[chosen].T]), mode="r")
        _, sizes, directions = np.linalg.svd(triangle / np.sqrt(self.height))
        noise = max(1e-11, 5e-15 * max(abs(self._dense[i].centre) / self._dense[i].spread for i in chosen))
        self._rotation, self._aliased = np.eye(len(self._dense)), np.zeros((len(self._dense),) * 2)
        self._rotation[np.ix_(chosen, chosen)] = directions.T * (sizes > noise) / np.maximum(sizes, noise)
        self._aliased[np.ix_(chosen, chosen)] = directions.T * (sizes <= noise) * (np.abs(directions.T) > 1e-7)
        return True

    def _unscaling(self) -> tuple[Floats, Sparse]:
        values, rows, columns = [], [], []
        for scaled in self.terms:
            coefficients = scaled.offset + np.arange(len(scaled.term.names))
            stretch = self.response.spread / (
                scaled.spread if np.isfinite(scaled.spread) else abs(scaled.centre) or 1.0
            )
            values.append(np.full(len(coefficients), stretch))
            rows.append(coefficients)
            columns.append(coefficients)
            if scaled.centre:
                indicators = self._indicators(scaled.term)
                assert indicators is not None
                values.append(-stretch * scaled.centre * indicators.data)
                rows.append(entry_rows(indicators))
                columns.append(coefficients[indicators.indices])
        to_raw = from_entries(joined(values), joined(rows, int), joined(columns, int), (self.width, self.width))
        if self._rotation is not None:
            identity = sparse.eye_array(self.width, format="csr")
            place = identity[[term.offset for term in self._dense]]
            turn = sparse.csr_array(self._rotation + self._aliased - np.eye(len(self._dense)))
            to_raw = to_raw @ (identity + place.T @ turn @ place)
        shift = np.zeros(self.width)
        if self._unit is not None:
            shift[self._unit] = self.response.centre
        return shift, to_raw.tocsr()
