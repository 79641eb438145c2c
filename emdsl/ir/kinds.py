"""What is known about a column beyond its numbers: its levels, its range, and the intervals of its censored cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from emdsl.notices import Notice, count
from emdsl.numerics.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from emdsl.ir.system import System

Support = tuple[tuple[float, float], ...]  # disjoint closed intervals, ascending
EVERY_NUMBER: Support = ((-np.inf, np.inf),)


@dataclass(frozen=True)
class Kind:
    """The default is a plain number."""

    levels: tuple[str, ...] = ()  # of a factor or an `ordered` column
    values: tuple[float, ...] = ()  # the number that stands for each level in the column and its cells, ascending
    ordered: bool = False
    whole: bool = False
    support: Support = EVERY_NUMBER  # the column's range, which binds observed and missing cells alike
    censoring: Floats | None = None  # (rows, 2): the interval in which a missing cell is known to lie
    censoring_line: int = 0
    line: int = 0  # of the statement that gives the column its levels or its gaps
    has_either_or: bool = False  # its gaps are in no constraint, as they would be for `b * (b - 14) >= 0`
    skipped: Mask | None = None  # (rows,): where the column is known not to apply
    skip_conditions: tuple[int, ...] = ()  # into `Rules.conditions`: nor does it apply where one of these comes true
    skip_filters: tuple[str, ...] = ()  # the columns that decide it
    unfilled: Mask | None = None  # (rows,): a factor's holes that the model never reads, which stay empty

    @property
    def is_factor(self) -> bool:
        return bool(self.levels) and not self.ordered

    @property
    def possible(self) -> Support:
        """The support, narrowed to the levels if there are any."""
        if not self.levels:
            return self.support
        return intersection(self.support, tuple((value, value) for value in self.values))


@dataclass(frozen=True)
class LevelProbabilities:
    """The probability of each level, for some of one column's filled cells."""

    column: str
    levels: tuple[str, ...]
    rows: Ints  # (cells,): in the whole table, from 0
    probabilities: Floats  # (cells, levels)


def kind_features(system: System) -> dict[str, int]:
    """The part of `System.features` that comes from kinds of column and from rules."""
    found = {} if system.rules is None else system.rules.features()
    for equation in system.equations:
        if system.sample_weights is not None:
            found.setdefault("sample weights", equation.line)
        if any(term.given for term in equation.terms):
            found.setdefault("hidden factor", equation.line)
        for piece in equation.pieces if system.kinds else ():
            kind, has_cells = system.kind(piece.column), len(system.columns[piece.column].cells) > 0
            if kind.levels and (has_cells or piece == equation.response):
                found.setdefault("levels", equation.line)
            if kind.has_either_or and (has_cells or piece == equation.response):
                found.setdefault("gaps", kind.line)
    return found


def intersection(one: Support, other: Support) -> Support:
    pairs = ((max(a[0], b[0]), min(a[1], b[1])) for a in one for b in other)
    return tuple(pair for pair in pairs if pair[0] <= pair[1])


def union(*supports: Support) -> Support:
    merged: list[tuple[float, float]] = []
    for lower, upper in sorted(interval for support in supports for interval in support):
        if merged and lower <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(upper, merged[-1][1]))
        else:
            merged.append((lower, upper))
    return tuple(merged)


def nearest_interval(support: Support, values: Floats) -> tuple[Floats, Floats]:
    """The ends of the interval of the support that holds each value, or else lies nearest to it."""
    lower, upper = np.array(support).T
    chosen = np.searchsorted((upper[:-1] + lower[1:]) / 2, values)
    return lower[chosen], upper[chosen]


def censored_cells(system: System, name: str) -> Ints:
    """The positions, in the column, of the unknown cells that are censored."""
    intervals, missing = system.kind(name).censoring, system.columns[name].missing
    return missing[:0] if intervals is None else missing[np.isfinite(intervals[missing]).any(axis=1)]


def censored_in_system(system: System, name: str) -> Ints:
    """The same cells, by their numbers among the system's."""
    return system.columns[name].cells_at(censored_cells(system, name))


def never_measured(system: System) -> list[Notice]:
    """The warnings on columns with no observed value whose intervals all overlap: the likelihood has no maximum."""
    notices = []
    for name in system.variables:
        kind = system.kind(name)
        if kind.censoring is None or name not in system.columns or np.isfinite(system.columns[name].values).any():
            continue
        if system.equations and len(rows := censored_cells(system, name)):
            lower, upper = kind.censoring[rows].T
            if lower.max() < upper.min():
                message = (
                    f"line {kind.censoring_line}: `{name}` is never measured, and one value could lie within all its "
                    "limits. The data do not say where inside them its cells lie, so values and errors are guesses"
                )
                notices.append(Notice("never_measured", message))
    return notices


def censoring_ignored(system: System, remedy: str) -> list[Notice]:
    """The warnings of a fit whose likelihood leaves censoring out. `remedy` ends the message."""
    notices = []
    for name in system.variables:
        if name in system.columns and len(censored := censored_cells(system, name)) and system.equations:
            message = (
                f"line {system.kind(name).censoring_line}: `{name}` is censored in {count(len(censored), 'cell')}, "
                "since this bound holds only where it is missing. This fit merely keeps the cells inside the bound, "
                f"which biases the coefficients and leaves the cells' errors too small. {remedy}"
            )
            notices.append(Notice("censoring_ignored", message))
    return notices
