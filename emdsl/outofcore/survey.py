"""The first pass: what all pieces must agree on before their statistics can be added."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from emdsl.compile.bind import bind
from emdsl.compile.data import Data
from emdsl.compile.design import term_values
from emdsl.compile.names import column_names
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints
from emdsl.outofcore.pieces import Piece
from emdsl.outofcore.totals import Tally, add_tallies, shares, tally
from emdsl.output.cells import observed_range
from emdsl.syntax import Model
from emdsl.tables import Table, open_table


def bound(model: Model, table: Table, every_level: bool = True) -> tuple[Data, System]:
    """The equations alone: a piece holds only its part of each total."""
    data = Data(replace(model, constraints=(), starts=()), table)
    return data, bind(data, every_level)[0]


@dataclass(frozen=True)
class Survey:
    skeleton: pl.DataFrame  # a few rows that show every level and every kind of hole
    moments: dict[str, Floats]  # of each numeric term and response: the count, the mean and the sum of squares
    ranges: dict[str, tuple[float, float]]
    totals: Tally
    incomplete: frozenset[str]  # the variables that have a hole, as the table spells them

    def scaling(self, label: str, centred: bool) -> tuple[float, float]:
        size, mean, squares = self.moments[label]
        spread = float(np.sqrt(squares / max(size, 1)))
        if not centred:
            return 0.0, float(np.hypot(mean, spread)) or 1.0
        return float(mean), spread if spread > 1e-14 * abs(mean) else abs(mean) or 1.0


def survey_piece(model: Model, piece: Piece) -> Survey:
    frame = piece.frame()
    data, system = bound(model, replace(open_table(frame), source=piece.path))
    moments = {}
    for equation in system.equations:
        columns = {equation.response.label: term_values(system, equation, (equation.response,))}
        for term in equation.terms:
            values = term_values(system, equation, term.pieces)
            if term.codes is None:
                columns[term.names[0]] = values
        for label, values in columns.items():
            known = values[~np.isnan(values)]
            mean = known.mean() if len(known) else 0.0
            moments[label] = np.array([len(known), mean, (known - mean) @ (known - mean)])
    used = [data.table.resolve(name) for name in column_names(model)]
    ranges = {name: observed_range(data.numbers(name)) for name in data.variables}
    incomplete = frozenset(
        data.table.resolve(name) or name for name in data.variables if len(system.columns[name].cells)
    )
    skeleton = frame.select(used)[_representatives(system)]
    return Survey(skeleton, moments, ranges, tally(shares(model, data, system)), incomplete)


def _representatives(system: System) -> Ints:
    found = [np.zeros(1, dtype=int)]
    for equation in system.equations:
        rows = equation.select(np.arange(len(system.table_rows)))
        observed = ~np.isnan(system.columns[equation.response.column].values[rows])
        kinds = [np.isnan(system.columns[piece.column].values[rows]) for piece in equation.pieces]
        kinds += [2 * term.codes[rows] + observed for term in equation.terms if term.codes is not None]
        found += [rows[np.unique(kind, return_index=True)[1]] for kind in kinds]
    return np.unique(np.concatenate(found))


def add_surveys(model: Model, one: Survey, other: Survey) -> Survey:
    skeleton = pl.concat([one.skeleton, other.skeleton], how="vertical_relaxed")
    moments = dict(one.moments)
    for label, (size, mean, squares) in other.moments.items():
        before, centre, spread = moments.get(label, np.zeros(3))
        share = size / max(size + before, 1)  # Chan's update, which loses no digits to a large mean
        moments[label] = np.array(
            [before + size, centre + share * (mean - centre), spread + squares + before * share * (mean - centre) ** 2]
        )
    ranges = {name: observed_range(np.array([*ends, *other.ranges[name]])) for name, ends in one.ranges.items()}
    kept = _representatives(bound(model, open_table(skeleton))[1])
    return Survey(
        skeleton[kept], moments, ranges, add_tallies(one.totals, other.totals), one.incomplete | other.incomplete
    )
