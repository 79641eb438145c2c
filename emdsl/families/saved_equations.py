"""Linear equations in a saved fit, as least squares and the normal model write and read them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdsl.errors import DataError
from emdsl.ir.system import Equation, System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Mask


def equation_record(equation: Equation, estimates: Floats, variance: float, df: float) -> dict[str, Any]:
    """For least squares."""
    return {
        "line": equation.line,
        "response": equation.response.label,
        "coefficients": dict(zip(equation.names, estimates.tolist(), strict=True)),
        "baseline": [name for term in equation.terms for name in term.baseline],
        "variance": None if np.isnan(variance) else float(variance),
        "df": df,
        "inflation": 1.0,
        "scale": float(np.sqrt(variance)) if variance > 0 else 1.0,
    }


@dataclass(frozen=True)
class SavedEquation:
    line: int | None  # None for one that `method em` assumed
    response: str
    coefficients: dict[str, float]
    baseline: frozenset[str]
    variance: float  # NaN where the fit had no degrees of freedom; 0 for an exact identity
    df: float
    inflation: float
    scale: float
    # One row for each coefficient and a last one for the log variance; columns are shared within a part.
    root: Floats | None
    undetermined: Floats
    part: int
    observed_with: dict[str, float]  # rows that observe the response together with each other modelled variable


def read_equations(records: Sequence[Mapping[str, Any]]) -> list[SavedEquation]:
    return [equation for index, record in enumerate(records) for equation in _equations(record, index)]


def _equations(part: Mapping[str, Any], index: int) -> list[SavedEquation]:
    entries = part["equations"]
    ends = np.cumsum([0, *(len(entry["coefficients"]) for entry in entries)])

    def rows(directions: Sequence[Sequence[float]], at: int) -> Floats:
        table = np.array(directions, dtype=float).reshape(len(directions), ends[-1] + len(entries)).T
        return np.vstack([table[ends[at] : ends[at + 1]], table[ends[-1] + at]])

    found = [
        SavedEquation(
            entry["line"],
            str(entry["response"]),
            {str(name): float(value) for name, value in entry["coefficients"].items()},
            frozenset(entry["baseline"]),
            np.nan if entry["variance"] is None else float(entry["variance"]),
            float(entry["df"]),
            float(entry["inflation"]),
            float(entry["scale"]),
            None if part["covariance_root"] is None else rows(part["covariance_root"], at),
            rows(part["undetermined"], at),
            index,
            {str(name): float(rows) for name, rows in entry.get("observed_with", {}).items()},
        )
        for at, entry in enumerate(entries)
    ]
    for equation in found:
        numbers = [
            *equation.coefficients.values(),
            equation.df,
            equation.undetermined.sum(),
            0 if equation.root is None else equation.root.sum(),
        ]
        if (
            not np.isfinite(numbers).all()
            or equation.variance < 0
            or not (equation.scale > 0 and equation.inflation > 0)
        ):
            raise ValueError(f"a number for `{equation.response}` is out of range")
    return found


def saved_for(saved: Sequence[SavedEquation], equation: Equation) -> SavedEquation:
    return next(one for one in saved if (one.line, one.response) == (equation.line, equation.response.label))


def covariance_notices(saved: Sequence[SavedEquation]) -> list[Notice]:
    if not any(equation.root is None and equation.df > 0 for equation in saved):
        return []
    message = "the fit has too many parameters to save their covariance, so the standard errors leave it out"
    return [Notice("approximate_se", message)]


def check_levels(system: System, equation: Equation, saved: SavedEquation, needed: Mask) -> None:
    """A level that the fit never saw matters only on the rows that are `needed`."""
    for term in equation.terms:
        unseen = np.array([name not in saved.coefficients and name not in saved.baseline for name in term.names])
        if term.codes is not None and len(rows := np.flatnonzero(needed & (term.codes >= 0) & unseen[term.codes])):
            name, row = term.names[term.codes[rows[0]]], system.table_rows[rows[0]] + 1
            raise DataError(
                f"row {row}: the fit never saw the level {name}, so it has no effect for it on `{saved.response}`"
            )


def incomplete_rows(system: System, equations: Sequence[Equation]) -> Mask:
    found = np.zeros(len(system.table_rows), dtype=bool)
    for column in {piece.column for equation in equations for piece in equation.pieces}:
        found[system.columns[column].missing] = True
    return found


def saved_directions(saved: Sequence[SavedEquation], names: Sequence[Sequence[str]], field: str) -> list[Floats]:
    """For each equation, its rows of the saved directions: those `names`, then the log variance."""
    tables = [getattr(equation, field) for equation in saved]
    widths = {equation.part: table.shape[1] for equation, table in zip(saved, tables, strict=True) if table is not None}
    starts = dict(zip(widths, np.cumsum([0, *widths.values()]), strict=False))
    found = []
    for equation, table, wanted in zip(saved, tables, names, strict=True):
        found.append(np.zeros((len(wanted) + 1, sum(widths.values()))))
        if table is not None:
            place = {name: at for at, name in enumerate(equation.coefficients)}
            padded = np.vstack([table, np.zeros(table.shape[1])])
            rows = [*(place.get(name, -1) for name in wanted), len(place)]
            found[-1][:, starts[equation.part] : starts[equation.part] + table.shape[1]] = padded[rows]
    return found
