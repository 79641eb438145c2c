"""What a result shows of dependent rows: the fitted variances, and a few series with their fills."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.compile.times import column_times, series_of
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.output.layout import Section, figure
from emdsl.output.records import group_text
from emdsl.syntax import nodes

if TYPE_CHECKING:
    from emdsl.output.result import Result

MOST_SERIES = 9
MOST_POINTS = 400  # of a longer series, the stretch with the most holes is shown


def variance_section(result: Result, most: int) -> Section:
    rows = [
        [
            group_text(part.group),
            member["response"],
            record["group"] + ("" if member["term"] in (None, "(intercept)") else f": {member['term']}"),
            figure(member["sd"], 4),
            figure(member["autocorrelation"], 4) if "autocorrelation" in member else "",
            member.get("form", f"weight power {member['weight_power']:.2f}" if "weight_power" in member else ""),
        ]
        for part in result.parts
        for record in sorted(part.diagnostics.get("variances", ()), key=lambda record: -record["levels"])
        for member in record["members"]
    ]
    header = ["group", "response", "varies with", "sd", "autocorrelation", "form"]
    shown = [at for at in range(len(header)) if any(row[at] for row in rows[:most])]
    note = f"and {len(rows) - most:,} more: --json lists them, with their covariances" if len(rows) > most else ""
    table = [[row[at] for at in shown] for row in rows[:most]]
    return Section("", [header[at] for at in shown], table, "".join("lllrrl"[at] for at in shown), note)


@dataclass(frozen=True)
class FilledSeries:
    """Arrays are (points,), in order of time. An observed value is its own interval."""

    name: str
    time: Any  # numbers, or datetime64
    value: Floats
    lower: Floats
    upper: Floats
    filled: Mask


def chosen_series(result: Result) -> list[FilledSeries]:
    """For each column with holes, the series that has the most; then, as room allows, some that are more usual."""
    columns = [*_long_columns(result), *_wide_columns(result)][:MOST_SERIES]
    return [series for column in columns for series in _some_series(*column, max(MOST_SERIES // len(columns), 1))]


_Column = tuple[str, list[str], Ints, Any, Floats]  # a name, the units' names, and each point's unit, time and numbers


def _numbers(result: Result, name: str) -> Floats:
    """(4, table rows): value, lower, upper, and 1 where the cell was filled."""
    values, cells = result.source.numbers(name), result.cell_table
    cells = cells.take(cells.variable == result.source.variables.index(name))
    found = np.array([values, values, values, np.zeros(len(values))])
    found[:, np.searchsorted(result.source.rows, cells.row)] = (
        cells.value,
        cells.lower,
        cells.upper,
        np.ones(len(cells)),
    )
    return found


def _long_columns(result: Result) -> Iterator[_Column]:
    source = result.source
    if source.model.series is None:
        return
    units: list[str] = []
    unit, time, in_days = np.zeros(len(source), dtype=int), np.zeros(len(source)), False
    for group in source.split():
        series, at = series_of(group), np.searchsorted(source.rows, group.rows)
        unit[at], time[at], in_days = series.unit + len(units), series.time, series.in_days
        units += [", ".join(filter(None, [group.group_name(), name])) for name in series.units]
    times = np.round(time * 86_400).astype("datetime64[s]") if in_days else time
    for index in np.unique(result.cell_table.variable):
        yield source.variables[index], units, unit, times, _numbers(result, source.variables[index])


def _wide_columns(result: Result) -> Iterator[_Column]:
    source = result.source
    for equation in source.model.equations:
        if isinstance(equation, nodes.TwoWay) and equation.series:
            names = [atom.name for atom in equation.columns]
            numbers = np.hstack([_numbers(result, name) for name in names])
            column, row = np.divmod(np.arange(numbers.shape[1]), len(source))
            yield "", [source.row_name(at) for at in range(len(source))], row, column_times(names)[column], numbers


def _some_series(
    name: str, units: list[str], unit: Ints, time: Any, numbers: Floats, most: int
) -> Iterator[FilledSeries]:
    holes, length = np.bincount(unit, numbers[3]), np.bincount(unit)
    mixed = (holes > 0) & (holes < length)
    candidates = np.flatnonzero(mixed if mixed.any() else holes > 0)
    ranked = candidates[np.argsort(-holes[candidates], kind="stable")]
    for chosen in ranked[np.unique(np.arange(most) * len(ranked) // most)] if len(ranked) else ():
        points = np.flatnonzero((unit == chosen) & np.isfinite(numbers[0]))
        points = points[np.argsort(time[points])]
        if len(points) > MOST_POINTS:
            first = np.argmax(np.convolve(numbers[3, points], np.ones(MOST_POINTS), "valid"))
            points = points[first : first + MOST_POINTS]
        value, lower, upper, filled = numbers[:, points]
        yield FilledSeries(
            ": ".join(filter(None, [name, units[chosen]])), time[points], value, lower, upper, filled > 0
        )
