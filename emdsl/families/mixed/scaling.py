"""Bring columns, terms and times to a size near 1, and remember how, so that new rows can be treated alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from emdsl.compile.design import moments
from emdsl.compile.equations import INTERCEPT
from emdsl.families.mixed.structure import Group
from emdsl.ir.dependence import RandomEffect
from emdsl.ir.system import Piece, System
from emdsl.ir.transforms import to_working
from emdsl.numerics.arrays import Floats, Ints, Sparse, entry_rows, from_entries, joined, row_sums

DAYS_IN_A_MONTH = 365.2425 / 12


class Scales:
    """Numbers by name, each computed when it is first asked for, unless a saved fit has supplied it."""

    def __init__(self, saved: Mapping[str, Sequence[float]] | None = None) -> None:
        self.known = {name: [float(value) for value in values] for name, values in (saved or {}).items()}

    def get(self, name: str, compute: Callable[[], Sequence[float]]) -> list[float]:
        if name not in self.known:
            self.known[name] = [float(value) for value in compute()]
        return self.known[name]


def rough_values(system: System) -> Floats:
    """(cells,), on the link scale: a cell's even share of its totals, or a point within its bounds; else NaN."""
    cells, rows = system.cells, system.constraints
    rows = rows.take(rows.linear_equalities_among(np.ones(len(cells), dtype=bool)))
    matrix = rows.function.linear
    weight = row_sums(matrix, matrix.data)
    is_total = (np.abs(weight) >= (1 - 1e-9) * row_sums(matrix, np.abs(matrix.data))) & (weight != 0)
    share = (rows.lower - rows.function.constant) / np.where(is_total, weight, 1.0)
    entries = is_total[entry_rows(matrix)]
    counts = np.bincount(matrix.indices[entries], minlength=len(cells))
    with np.errstate(all="ignore"):
        shares = np.bincount(matrix.indices[entries], share[entry_rows(matrix)[entries]], len(cells)) / counts
        ends = np.array([to_working(cells.link, cells.lower), to_working(cells.link, cells.upper)])
        finite = np.isfinite(ends)
        within = np.where(finite, ends, 0.0).sum(axis=0) / finite.sum(axis=0)
        shares = to_working(cells.link, shares)
    return np.where(np.isfinite(shares), shares, within)


def piece_moments(system: System, piece: Piece, rows: Ints, rough: Floats) -> tuple[float, float]:
    """A centre and a positive spread. With next to nothing observed, they are those of the rough values."""
    column = system.columns[piece.column]
    values = piece.of(column.values[rows])
    if np.isfinite(values).sum() < 3:
        values = np.append(values, rough[column.cells_among(rows)])
    centre, spread = moments(np.where(np.isfinite(values), values, np.nan), piece.label)
    return centre, spread or abs(centre) or 1.0


def gaps_in_steps(times: Floats, starts: np.ndarray, in_days: bool, scales: Scales, name: str) -> Floats:
    """The distance from each of these sorted times to the one before, in usual gaps; infinite where a series starts."""
    gaps = np.diff(times, prepend=0.0)[~starts]

    def usual() -> list[float]:
        months = np.round(gaps / DAYS_IN_A_MONTH)
        monthly = in_days and len(gaps) and (months > 0).all() and np.abs(gaps - months * DAYS_IN_A_MONTH).max() < 3.6
        lengths = months * DAYS_IN_A_MONTH if monthly else gaps
        return [np.quantile(lengths, 0.5, method="lower") if len(gaps) else 1.0, bool(monthly)]

    step, monthly = scales.get(name, usual)
    if monthly:  # February is as long as March
        months = np.round(gaps / DAYS_IN_A_MONTH) * DAYS_IN_A_MONTH
        gaps = np.where((months > 0) & (np.abs(gaps - months) < 3.6), months, gaps)
    found = np.full(len(times), np.inf)
    found[~starts] = np.maximum(np.round(gaps / step, 6), 1e-6)
    return found


@dataclass(frozen=True)
class FixedDesign:
    matrix: Sparse  # (rows, coefficients), scaled
    to_raw: Sparse  # (coefficients, coefficients): the terms' own coefficients from the scaled ones
    intercept: int | None


def fixed_design(system: System, group: Group, rows: Ints, raw: bool) -> FixedDesign:
    """Numeric terms are centred and made orthogonal, and a factor's slopes scaled; with `raw`, all stay as they are."""
    names = group.names
    intercept = names.index(INTERCEPT) if INTERCEPT in names and not raw else None
    entries: list[tuple[Floats, Ints, Ints]] = []
    stretch, numeric, offset = np.ones(len(names)), {}, 0
    for term in group.terms:
        values = np.ones(len(rows))
        for piece in term.pieces:
            values = values * piece.of(system.columns[piece.column].values[rows])
        codes = np.zeros(len(rows), dtype=int) if term.codes is None else term.codes[rows]
        if term.pieces and term.codes is None and not raw:
            numeric[offset] = values
        else:
            size = 1.0 if raw else moments(values, term.names[0], centred=False)[1] or 1.0
            stretch[offset : offset + len(term.names)] = 1 / size
            entries.append((values[codes >= 0] / size, np.flatnonzero(codes >= 0), offset + codes[codes >= 0]))
        offset += len(term.names)
    to_raw = sparse.diags_array(stretch).tolil()
    if numeric:
        at = np.array(list(numeric))
        centre, spread = np.array([moments(numeric[index], names[index], intercept is not None) for index in at]).T
        table = (np.column_stack(list(numeric.values())) - centre) * (spread > 0) / np.where(spread > 0, spread, 1.0)
        _, sizes, directions = np.linalg.svd(np.linalg.qr(table / np.sqrt(len(rows)), mode="r"))
        sizes = np.pad(sizes, (0, len(at) - len(sizes)))
        regular = sizes > 1e-10
        rotation = directions.T / np.where(regular, sizes, 1.0)
        values = (table @ rotation * regular).ravel()
        entries.append((values, np.repeat(np.arange(len(rows)), len(at)), np.tile(at, len(rows))))
        rotation = rotation / np.where(spread > 0, spread, 1.0)[:, None]
        to_raw[np.ix_(at, at)] = rotation
        if intercept is not None:
            to_raw[intercept, at] = -centre @ rotation
    values, places, columns = (joined([entry[part] for entry in entries]) for part in range(3))
    return FixedDesign(from_entries(values, places, columns, (len(rows), len(names))), to_raw.tocsr(), intercept)


def covariate_rotation(effect: RandomEffect, rows: Ints, scales: Scales, name: str) -> Floats:
    """(terms, terms): covariates @ rotation are centred, if there is an intercept, and of unit size."""
    centred = effect.terms[0] == INTERCEPT
    rotation = np.eye(len(effect.terms))
    for index, term in enumerate(effect.terms):
        if term != INTERCEPT:
            values = effect.covariates[rows, index]
            centre, spread = scales.get(f"{name}, {term}", partial(moments, values, term, centred))
            rotation[index, index] = 1 / (spread or 1.0)
            rotation[0, index] -= centre / (spread or 1.0)
    return rotation
