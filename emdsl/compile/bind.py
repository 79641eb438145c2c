"""Bind a model to a table, or to one `split by` group of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.compile.algebra import Algebra
from emdsl.compile.conditions import known_value
from emdsl.compile.constraints import ConstraintBuilder, identities
from emdsl.compile.data import Data
from emdsl.compile.dependence import DependenceBuilder, add_constants
from emdsl.compile.equations import EquationBuilder
from emdsl.compile.expressions import columns_of
from emdsl.compile.rules import RuleBuilder, sample_weights
from emdsl.compile.totals import add_totals, finest_rows, layouts_of, under_totals
from emdsl.ir.system import HELPER, Cells, Column, Equation, Piece, Statement, System
from emdsl.ir.transforms import FUNCTIONS, LINKS
from emdsl.notices import Notice, count, listing
from emdsl.numerics.arrays import Floats, Ints, Mask, joined, mean_and_spread
from emdsl.syntax import Diagnostic, ModelError, nodes


def bind(data: Data, every_level: bool = False) -> tuple[System, list[Notice]]:
    columns = columns_of(data)
    positions = joined([columns[name].missing for name in data.variables], int)
    variable = np.repeat(np.arange(len(columns)), [len(column.cells) for column in columns.values()])
    notices: list[Notice] = []

    equations = []
    layouts = layouts_of(data)
    builder = DependenceBuilder(EquationBuilder(data, columns, every_level, finest_rows(data, layouts)))
    for statement in data.model.equations:
        if equation := builder.build(statement):
            equations.append(equation)
        elif not data.group and not every_level:
            notices.append(Notice("no_rows", f"line {statement.span.line}: `where` selects no row"))

    equations = [under_totals(equation, data, layouts) for equation in equations] if layouts else equations
    distinct = {(equation.line, piece): equation for equation in equations for piece in equation.pieces}
    uses = [
        (equation, piece, columns[piece.column].cells_among(equation.rows)) for (_, piece), equation in distinct.items()
    ]
    links, modelled = _links(uses, len(positions))
    typical = _typical(data, columns) if data.model.constraints else np.zeros(len(positions))
    constraints = ConstraintBuilder(data, columns, Algebra(links, typical))
    _add_domains(constraints, uses, positions)
    ruled = RuleBuilder(constraints, builder.plain.conditions, columns, equations)
    for layout in layouts:
        add_totals(constraints, layout)
    constants = add_constants(constraints)
    modelled |= ruled.reached(len(modelled))
    ruled.excuse_unreached(modelled)
    rows = constraints.build()

    size = len(constraints.algebra.links)
    helpers = size - len(positions)
    share = np.zeros(size, dtype=bool)
    share[joined(constraints.evaluator.shares, int)] = True
    integer = np.zeros(size, dtype=bool)
    for whole in (name for statement in data.model.integers for name in statement.columns):
        integer[columns[whole.name].cells] = True
    cells = Cells(
        id=np.arange(size),
        variable=np.append(variable, np.full(helpers, HELPER)),
        row=np.append(data.rows[positions], np.zeros(helpers, dtype=int)),
        link=constraints.algebra.links,
        lower=np.full(size, -np.inf),
        upper=np.full(size, np.inf),
        start=np.append(_starts(data, columns, len(positions)), constraints.algebra.typical[len(positions) :]),
        integer=integer,
        share=share,
    )
    modelled |= np.bincount(rows.function.pattern().indices, minlength=size)[: len(modelled)] > 0
    if data.before_hiding() is None:  # `validate` drops constraints on purpose, and scores only modelled cells
        _check_reached(data, columns, modelled)
    system = System(
        data.variables, columns, cells, tuple(equations), rows, data.rows, identities(data.model), constants
    )
    kinds, rules = ruled.build()
    system = replace(system, kinds=kinds, rules=rules, sample_weights=sample_weights(data))
    return system, notices + constraints.notices


Use = tuple[Equation, Piece, Ints]


def _links(uses: list[Use], size: int) -> tuple[Ints, Mask]:
    """A cell that the equations see under one transform only is estimated on that scale."""
    seen = np.zeros((len(LINKS), size), dtype=bool)
    for _, piece, cells in uses:
        seen[LINKS.index(piece.transform), cells] = True
    ways = seen.sum(axis=0)
    links = np.zeros(size, dtype=np.int8)
    for code in range(1, len(LINKS)):
        links[seen[code] & (ways == 1)] = code
    return links, ways > 0


def _add_domains(constraints: ConstraintBuilder, uses: list[Use], positions: Ints) -> None:
    for equation, piece, cells in uses:
        domain = FUNCTIONS[piece.transform].domain
        if piece.transform == "identity" and not float(piece.power).is_integer():
            domain = (0.0, np.inf)
        if np.isfinite(domain[0]) and len(cells):
            constraints.add_domain(Statement(equation.line, piece.label, "domain"), cells, positions[cells], domain)


def _typical(data: Data, columns: dict[str, Column]) -> Floats:
    typical = []
    for column in (columns[name] for name in data.variables):
        observed = 0 < len(column.cells) < len(column.values)
        typical.append(np.full(len(column.cells), mean_and_spread(column.values)[0] if observed else 1.0))
    return joined(typical)


def _starts(data: Data, columns: dict[str, Column], size: int) -> Floats:
    starts = np.full(size, np.nan)
    # A start for one cell wins over its column's, whichever is written first.
    for start in sorted(data.model.starts, key=lambda start: isinstance(start.target, nodes.CellRef)):
        value = known_value(start.value, lambda name: data.model.params[name.name])
        if not np.isfinite(value):
            raise data.error("this starting value is not a number", start.value.span)
        column = columns[start.target.name]
        if isinstance(start.target, nodes.Name):
            starts[column.cells] = value
        elif (position := data.position(start.target)) is not None:
            if position not in column.missing:
                message = f"{start.target.name}[{start.target.row}] is observed, so it takes no starting value"
                raise data.error(message, start.target.span, "rows count from 1, and the header is not counted")
            starts[column.cells[column.missing == position]] = value
    return starts


def _check_reached(data: Data, columns: dict[str, Column], reached: Mask) -> None:
    faults = []
    for name in data.model.variables:
        column = columns[name.name]
        if len(lost := column.missing[~reached[column.cells]]):
            rows = listing(map(data.row_name, lost), len(lost), most=3)
            message = (
                f"`{name.name}` has {count(len(lost), 'missing cell')} that no equation or constraint reaches: {rows}"
            )
            hint = f"add an equation that covers those rows, such as `{name.name} ~ 1`, or a constraint that fixes them"
            faults.append(Diagnostic(message, name.span, hint))
    if faults:
        raise ModelError(data.model.source, faults)
