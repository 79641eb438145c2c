"""Read a system as one table of variables.

The equations say only which columns take part, on which scale and in which rows. Their terms do not limit the model,
which finds bends and interactions itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emdsl.families.mixture.coding import Variable
from emdsl.ir.system import Categories, Equation, Piece, System
from emdsl.ir.transforms import LINKS, apply
from emdsl.numerics.arrays import Floats, Ints, Mask

LINES = "(lines)"  # a factor that says which equations apply to a row, where they differ


@dataclass(frozen=True)
class Censoring:
    """The intervals of one variable's censored cells, within the column's range. Both ends are NaN for other cells."""

    lower: Floats  # (rows,)
    upper: Floats
    whole: bool

    def take(self, rows: Ints | Mask) -> Censoring:
        return Censoring(self.lower[rows], self.upper[rows], self.whole)


@dataclass(frozen=True)
class ModelTable:
    """The rows that some equation applies to. A column is unknown in a row where no equation that names it applies."""

    variables: tuple[Variable, ...]
    positions: Ints  # (rows,): in the system's columns
    values: Floats  # (rows, variables): NaN where unknown
    cells: Ints  # (rows, variables): the system's cell, or -1
    censoring: dict[int, Censoring]  # by numeric variable, if it has censored cells
    unseen: tuple[str, ...] = ()  # the levels, as `factor[level]`, that the variables lack

    def take(self, rows: Ints | Mask) -> ModelTable:
        censoring = {at: one.take(rows) for at, one in self.censoring.items()}
        arrays = self.positions[rows], self.values[rows], self.cells[rows]
        return ModelTable(self.variables, *arrays, censoring, self.unseen)


class _Uses:
    """The columns and complete factors that the equations name, with the rows in which they do."""

    def __init__(self, system: System, equations: Sequence[Equation]) -> None:
        self.system, height = system, len(system.table_rows)
        self.pieces: dict[Piece, None] = dict.fromkeys(equation.response for equation in equations)
        self.factors: dict[str, Categories] = {}
        self.rows: dict[str, Mask] = {}
        by_line: dict[int, Mask] = {}
        named: dict[int, dict[str, None]] = {}
        for equation in equations:
            if equation.line not in by_line:
                by_line[equation.line], named[equation.line] = np.zeros(height, dtype=bool), {}
                by_line[equation.line][slice(None) if equation.rows is None else equation.rows] = True
            # The equations of one statement name the same columns, and a wide table has very many of them.
            if equation.response.column not in named[equation.line]:
                factors = {factor.name: factor for term in equation.terms for factor in term.factors}
                self.pieces |= dict.fromkeys(equation.pieces)
                self.factors |= factors
                named[equation.line] |= dict.fromkeys([*(piece.column for piece in equation.pieces), *factors])
        # A missing cell that a condition reads needs a distribution too, even if no equation names its column.
        for condition in () if system.rules is None else system.rules.conditions:
            for name in condition.columns:
                if len(system.columns[name].cells):
                    self.pieces.setdefault(Piece(name))
                    self.rows[name] = np.ones(height, dtype=bool)
        everywhere = bool(self.rows)
        for line, names in named.items():
            for name in names:
                self.rows[name] = self.rows.get(name, False) | by_line[line]
        self.positions = np.flatnonzero(np.any(list(by_line.values()), axis=0) | everywhere)
        codes, levels = np.zeros(height, dtype=int), [" ".join(map(str, by_line))]
        if not all(applies[self.positions].all() for applies in by_line.values()):
            patterns, codes = np.unique(np.column_stack(list(by_line.values())), axis=0, return_inverse=True)
            levels = [" ".join(map(str, np.array(list(by_line))[pattern])) for pattern in patterns]
            for equation in equations:
                if system.rules is not None and equation.condition is not None:
                    codes[system.rules.conditions[equation.condition].undecided] = -1
        self.factors[LINES], self.rows[LINES] = Categories(LINES, codes, tuple(levels)), np.ones(height, dtype=bool)
        self.columns = {piece.column for piece in self.pieces}

    def variables(self) -> list[Variable]:
        transforms: dict[str, str] = {}
        for piece in self.pieces:
            transforms.setdefault(piece.column, piece.transform if piece.transform in LINKS else "identity")
        variables = []
        for name in sorted(transforms, key=lambda name: name not in self.system.variables):
            kind, values = self.system.kind(name), self.system.columns[name].values[self.rows[name]]
            is_defined = (np.isfinite(apply(transforms[name], values)) | np.isnan(values)).all()
            link = transforms[name] if is_defined else "identity"
            variables.append(
                Variable(name, levels=kind.levels) if kind.is_factor else Variable(name, link, (), kind.possible)
            )
        for name, factor in self.factors.items():
            present = np.unique(factor.codes[self.positions][self.rows[name][self.positions]])
            if name not in self.columns and (present >= 0).sum() > 1:
                variables.append(Variable(name, levels=tuple(factor.levels[code] for code in present if code >= 0)))
        return variables

    def read(self, variable: Variable) -> tuple[Floats, Ints, list[str]]:
        """Its values and cells at every position, and the levels that it lacks."""
        system, name, height = self.system, variable.name, len(self.system.table_rows)
        values, cells, levels = np.full(height, np.nan), np.full(height, -1), variable.levels
        if name in self.columns:
            column, kind = system.columns[name], system.kind(name)
            values, cells, levels = column.values.copy(), column.cells_at(None), kind.levels
            for unused in (kind.skipped, kind.unfilled):  # these hold a stand-in, not a value
                values[[] if unused is None else unused] = np.nan
            if kind.is_factor:
                values = np.where(np.isnan(values), np.nan, np.searchsorted(kind.values, values))
        elif name in self.factors:
            factor = self.factors[name]
            values, levels = np.where(factor.codes < 0, np.nan, factor.codes), factor.levels
        used = self.rows.get(name, False)
        values, cells = np.where(used, values, np.nan), np.where(used, cells, -1)
        if not variable.levels:
            return np.where(np.isfinite(apply(variable.link, values)), values, np.nan), cells, []
        known, position = ~np.isnan(values), {level: at for at, level in enumerate(variable.levels)}
        codes = values[known].astype(int)
        values[known] = np.array([position.get(level, np.nan) for level in levels])[codes]
        lacking = [] if name == LINES else [levels[code] for code in np.unique(codes[np.isnan(values[known])])]
        return values, cells, [f"{name}[{level}]" for level in lacking]


def read_table(
    system: System, equations: Sequence[Equation] | None = None, variables: Sequence[Variable] | None = None
) -> ModelTable:
    """With the `variables` of an earlier fit, the table has those, whether or not this system does."""
    uses = _Uses(system, equations or system.equations)
    variables = variables or uses.variables()
    values, cells, unseen = zip(*map(uses.read, variables), strict=True)
    table_cells = np.column_stack([column[uses.positions] for column in cells])
    return ModelTable(
        tuple(variables),
        uses.positions,
        np.column_stack([column[uses.positions] for column in values]),
        table_cells,
        _censoring(system, variables, uses.positions, table_cells),
        tuple(level for levels in unseen for level in levels),
    )


def table_of(system: System) -> ModelTable:
    """As `read_table`, which the checks and the fit then share."""
    if "model table" not in system.memo:
        system.memo["model table"] = read_table(system)
    return system.memo["model table"]


def _censoring(system: System, variables: Sequence[Variable], positions: Ints, cells: Ints) -> dict[int, Censoring]:
    by_variable = {}
    for at, variable in enumerate(variables):
        if (kind := system.kind(variable.name)).censoring is None or variable.levels:
            continue
        intervals = kind.censoring[positions]
        if not (censored := np.isfinite(intervals).any(axis=1) & (cells[:, at] >= 0)).any():
            continue
        if not (kind.whole or kind.levels):  # many observed cells may equal a limit, and these are not among them
            intervals = np.where(np.isinf(intervals), intervals, np.nextafter(intervals, intervals[:, ::-1]))
        within = np.clip(intervals, variable.support[0][0], variable.support[-1][1])
        lower, upper = np.where(censored, within.T, np.nan)
        by_variable[at] = Censoring(lower, upper, kind.whole)
    return by_variable
