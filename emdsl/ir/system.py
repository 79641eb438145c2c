"""A model bound to a table, in the data's own units: what every estimator starts from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from emdsl.ir.dependence import Constant, RandomEffect, Series, dependence_features
from emdsl.ir.functions import VectorFunction
from emdsl.ir.kinds import Kind, kind_features
from emdsl.ir.rules import Rules
from emdsl.ir.transforms import apply
from emdsl.numerics.arrays import NO_INDEX, Floats, Ints, Mask

HELPER = -1  # the `variable` of an unknown that stands for a sub-expression of a constraint


def _take_fields(record: Any, index: Ints | Mask, **others: Any) -> Any:
    arrays = {f.name: value[index] for f in fields(record) if isinstance(value := getattr(record, f.name), np.ndarray)}
    return replace(record, **arrays, **others)


@dataclass(frozen=True)
class Cells:
    """The unknown cells, one array entry each."""

    id: Ints  # position among all cells of the table, or of the `split by` group
    variable: Ints
    row: Ints  # in the whole table, from 0
    link: Ints
    lower: Floats
    upper: Floats
    start: Floats  # NaN where the model gives none
    integer: Mask
    share: Mask  # under a softmax total

    def __len__(self) -> int:
        return len(self.id)

    def take(self, index: Ints | Mask) -> Cells:
        return _take_fields(self, index)


@dataclass(frozen=True)
class Column:
    values: Floats  # NaN at the unknown cells
    missing: Ints  # their positions in `values`, ascending
    cells: Ints  # and in System.cells

    @staticmethod
    def complete(values: Floats) -> Column:
        return Column(values, NO_INDEX, NO_INDEX)

    def cells_at(self, rows: Ints | None) -> Ints:
        """The cell in each of these rows (None for all); -1 where the value is known."""
        if rows is not None and np.array_equal(rows, self.missing):
            return self.cells
        found = np.full(len(self.values), -1)
        found[self.missing] = self.cells
        return found if rows is None else found[rows]

    def cells_among(self, rows: Ints | None) -> Ints:
        return self.cells if rows is None or not len(self.cells) else self.cells[np.isin(self.missing, rows)]

    def filled(self, cell_values: Floats) -> Floats:
        if not len(self.missing):
            return self.values
        values = self.values.copy()
        values[self.missing] = cell_values[self.cells]
        return values


@dataclass(frozen=True)
class Piece:
    """transform(column) ^ power."""

    column: str
    transform: str = "identity"
    power: float = 1.0

    @property
    def label(self) -> str:
        base = self.column if self.transform == "identity" else f"{self.transform}({self.column})"
        return base if self.power == 1 else f"{base}^{self.power:g}"

    def of(self, values: Floats) -> Floats:
        return apply(self.transform, values, self.power)


@dataclass(frozen=True)
class Categories:
    """A factor as the table holds it, before any level is made the reference."""

    name: str
    codes: Ints  # into `levels`, for each position of the columns; -1 where the cell is empty
    levels: tuple[str, ...]


@dataclass(frozen=True)
class Term:
    """The product of numeric pieces, with one coefficient, or one for each level that `codes` gives a row."""

    names: tuple[str, ...]
    pieces: tuple[Piece, ...] = ()
    codes: Ints | None = None  # for each position of the columns; -1 is the reference level
    baseline: tuple[str, ...] = ()  # the levels that have no coefficient of their own
    given: tuple[tuple[str, float], ...] = ()  # factors that are variables: the term is 0 unless each has this value
    factors: tuple[Categories, ...] = ()  # those that `codes` was made from


@dataclass(frozen=True)
class Equation:
    response: Piece
    terms: tuple[Term, ...]
    rows: Ints | None  # None for all
    weights: Floats | None  # for each position of the columns
    line: int
    text: str
    stacked: tuple[str, ...] = ()  # for `twoway`: the columns that the response holds, end to end
    series: Series | None = None  # along which the errors are correlated
    random_effects: tuple[RandomEffect, ...] = ()
    free_weight_power: bool = False  # the error variance is inverse to an estimated power of the weight
    under_totals: bool = False  # its rows are the finest of a table that holds its own totals
    condition: int | None = None  # into `Rules.conditions`; `rows` then includes those in which it is undecided

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for term in self.terms for name in term.names)

    @cached_property
    def predictors(self) -> tuple[Piece, ...]:
        read = ((*term.pieces, *(Piece(name) for name, _ in term.given)) for term in self.terms)
        return tuple(dict.fromkeys(piece for pieces in read for piece in pieces))

    @cached_property
    def pieces(self) -> tuple[Piece, ...]:
        return (self.response, *self.predictors)

    def select(self, values: Any) -> Any:
        return values if self.rows is None else values[self.rows]


@dataclass(frozen=True)
class Statement:
    line: int
    text: str
    kind: Literal["constraint", "domain", "integer"] = "constraint"


@dataclass(frozen=True)
class Origin:
    """Where a run of constraint rows came from: one relation of a statement."""

    statement: Statement
    scope: Literal["row", "group", "table"]
    by: tuple[str, ...] = ()
    is_sum: bool = False  # a plain total, so that messages can say what the observed cells add up to
    helper: bool = False  # defines helper unknowns
    column: str = ""  # where one statement gives the same rows for several columns


@dataclass(frozen=True)
class Constraints:
    """lower <= function(cells) <= upper, row by row, on the data's scale."""

    function: VectorFunction
    lower: Floats
    upper: Floats
    tolerance: Floats  # what rounding in the data can explain
    origin: Ints  # into `origins`
    place: Ints  # a position in the columns: the row itself, or the first of the group
    origins: tuple[Origin, ...]

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, rows: Ints) -> Constraints:
        return _take_fields(self, rows, function=self.function.take(rows))

    def attribute(self, read: Any) -> Any:
        """read(origin) for each row."""
        return np.array([read(origin) for origin in self.origins] or [0])[self.origin]

    @property
    def lines(self) -> Ints:
        return self.attribute(lambda origin: origin.statement.line)

    @property
    def is_equality(self) -> Mask:
        return self.lower == self.upper

    def linear_equalities_among(self, cells: Mask) -> Ints:
        """The linear equalities that hold no cell but these."""
        within = abs(self.function.linear) @ (~cells).astype(float) == 0
        return np.flatnonzero(self.is_equality & ~self.function.nonlinear_rows() & within)

    def hold_throughout(self, low: Floats, high: Floats) -> Mask:
        """The linear rows that hold wherever the cells lie between these finite values, (cells,) each."""
        with np.errstate(all="ignore"):
            middle, half = self.function.value((low + high) / 2), abs(self.function.linear) @ ((high - low) / 2)
            return (middle - half > self.lower) & (middle + half < self.upper) & ~self.function.nonlinear_rows()

    def violation(self, values: Floats) -> Floats:
        reached = self.function.value(values)
        excess = np.maximum(np.maximum(self.lower - reached, reached - self.upper), 0.0)
        return np.where(np.isfinite(reached), excess, np.inf)

    def broken(self, values: Floats) -> Mask:
        allowed = 2 * self.tolerance + 1e-10 * np.nan_to_num(self.function.magnitude(values), posinf=0.0)
        return self.violation(values) > allowed + 1e-300


@dataclass(frozen=True)
class Identity:
    """A linear rule that the model states for every row: the sum of weight * column equals `total`."""

    weights: Mapping[str, float]
    total: float


@dataclass(frozen=True)
class System:
    variables: tuple[str, ...]
    columns: Mapping[str, Column]
    cells: Cells
    equations: tuple[Equation, ...]
    constraints: Constraints
    table_rows: Ints  # the table row of each position in a column
    identities: tuple[Identity, ...] = ()
    constants: tuple[Constant, ...] = ()
    kinds: Mapping[str, Kind] = field(default_factory=dict)  # for the variables that are not plain numbers
    rules: Rules | None = None
    sample_weights: Floats | None = None  # for each position of the columns
    # What a family works out when it checks the system, and needs again to fit it.
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def kind(self, name: str) -> Kind:
        return self.kinds.get(name, Kind())

    def features(self) -> dict[str, int]:
        """What this system holds that not every family can fit, each with the first line that asks for it."""
        found = kind_features(self) | dependence_features(self)
        return found

    def restrict(self, keep: Ints, values: Floats) -> System:
        """The same system with only the cells `keep` unknown, and the others set to `values`."""
        if len(keep) == len(self.cells):
            return self
        place = np.full(len(self.cells), -1)
        place[keep] = np.arange(len(keep))
        columns = dict(self.columns)
        for name, column in self.columns.items():
            stays = place[column.cells] >= 0
            known = column.values if stays.all() else column.filled(np.where(place < 0, values, np.nan))
            columns[name] = Column(known, column.missing[stays], place[column.cells[stays]])
        constraints = replace(self.constraints, function=self.constraints.function.restrict(keep, values))
        rules = self.rules and self.rules.restrict(keep, values)
        return replace(self, columns=columns, cells=self.cells.take(keep), constraints=constraints, rules=rules)

    def unknown_in(self, equation: Equation, pieces: tuple[Piece, ...]) -> Ints:
        """The cells that these pieces bring into the equation."""
        names = dict.fromkeys(piece.column for piece in pieces)
        return np.concatenate([NO_INDEX, *(self.columns[name].cells_among(equation.rows) for name in names)])

    def has_unknown(self, equation: Equation, pieces: tuple[Piece, ...]) -> bool:
        return any(len(self.columns[piece.column].cells_among(equation.rows)) for piece in pieces)

    def cell_name(self, cell: int | np.integer) -> str:
        return f"{self.variables[self.cells.variable[cell]]}[{self.cells.row[cell] + 1}]"
