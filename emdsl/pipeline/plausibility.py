"""Warnings on filled values that no one would want, whatever model gave them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from emdsl.inference.estimates import CellEstimates
from emdsl.ir.system import System
from emdsl.notices import Notice, count, number
from emdsl.output.kinds import left_empty
from emdsl.syntax import quote_name

FEWEST_ALIKE = 3  # two equal fills are common: the rows need only share a level


@dataclass(frozen=True)
class Fills:
    """One column's filled cells, in a form that adds up over groups and partitions."""

    cells: int = 0
    negative: int = 0  # not counting those that a stated bound allows to be negative
    estimated: int = 0  # neither deduced, nor held by a bound, nor undetermined
    least: float = np.inf  # of the estimated ones, before any rounding
    most: float = -np.inf
    medians: float = 0.0  # the sum of the values that are not means
    means: float = 0.0  # and of those cells' means

    def __add__(self, other: Fills) -> Fills:
        return Fills(
            self.cells + other.cells,
            self.negative + other.negative,
            self.estimated + other.estimated,
            min(self.least, other.least),
            max(self.most, other.most),
            self.medians + other.medians,
            self.means + other.means,
        )


def fills_of(system: System, found: CellEstimates, final: np.ndarray, lower: np.ndarray) -> dict[str, Fills]:
    """`final` are the values as written, and `lower` the cells' lower bounds."""
    fills, empty = {}, np.logical_or(*left_empty(system, final))
    for name in system.variables:
        cells = system.columns[name].cells
        if not len(cells := cells[~empty[cells]]) or system.kind(name).levels:
            continue
        value, floor = found.value[cells], lower[cells]
        estimated = value[~(found.deduced | found.at_bound | found.undetermined)[cells]]
        mean = value if found.mean is None else found.mean[cells]
        differs = np.isfinite(mean) & (mean != value)
        negative = (final[cells] < 0) & (np.isinf(floor) | (system.cells.link[cells] > 0) | found.deduced[cells])
        fills[name] = Fills(
            len(cells),
            int(negative.sum()),
            len(estimated),
            float(estimated.min(initial=np.inf)),
            float(estimated.max(initial=-np.inf)),
            float(value[differs].sum()),
            float(mean[differs].sum()),
        )
    return fills


def added_fills(each: Sequence[Mapping[str, Fills]]) -> dict[str, Fills]:
    names = dict.fromkeys(name for fills in each for name in fills)
    return {name: sum((fills[name] for fills in each if name in fills), Fills()) for name in names}


def plausibility_notices(fills: Mapping[str, Fills], ranges: Mapping[str, tuple[float, float]]) -> list[Notice]:
    """`ranges` are the least and greatest observed values."""
    notices = []
    for name, column in fills.items():
        least, most = ranges.get(name, (np.nan, np.nan))
        if column.negative and least >= 0:
            message = (
                f"`{name}` is filled with a negative number in {column.negative:,} of {count(column.cells, 'cell')}, "
                f"and no observed value is negative. If none can be, add the line `{quote_name(name)} >= 0`"
            )
            notices.append(Notice("negative_fills", message))
        if column.estimated >= FEWEST_ALIKE and column.most - column.least < 1e-9 * (most - least):
            message = (
                f"all {column.estimated:,} estimated cells of `{name}` are {number(column.least, 6)}: nothing in the "
                "model tells their rows apart, so the filled column varies too little. Add predictors, or use `draw`"
            )
            notices.append(Notice("constant_fills", message))
    return notices


def mean_over_median(fills: Mapping[str, Fills]) -> dict[str, float]:
    """For each column that is filled with medians: the sum of those cells' means, over the sum of their values."""
    return {name: column.means / column.medians for name, column in fills.items() if column.medians > 0}
