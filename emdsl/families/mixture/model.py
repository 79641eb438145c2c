"""The model that a fit leaves behind, and what it says of a table's missing cells before any constraint."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from emdsl.families.mixture.coding import Variable
from emdsl.families.mixture.em import Map
from emdsl.families.mixture.ensemble import Ensemble
from emdsl.families.mixture.outliers import Screen, outliers_of
from emdsl.families.mixture.predictions import Rows
from emdsl.families.mixture.variables import ModelTable
from emdsl.numerics.arrays import Floats, Ints
from emdsl.parallel import run_tasks
from emdsl.settings import Settings

THREADS_FROM = 15_000  # cells of the table
PIECE_CELLS, LEAST_PIECE_ROWS = 40_000, 2_000


@contextmanager
def threads(cells: int, settings: Settings) -> Iterator[Map]:
    """A `map` that watches the clock. The tasks are the same whatever `jobs` is, so the results are too."""

    def in_time(work: Callable[[Any], Any], item: Any) -> Any:
        settings.clock.remaining()
        return work(item)

    if cells < THREADS_FROM or (jobs := settings.jobs or os.cpu_count() or 1) == 1:
        yield lambda work, items: map(partial(in_time, work), items)
        return
    pool = ThreadPoolExecutor(jobs)
    try:
        yield lambda work, items: pool.map(partial(in_time, work), items)
    finally:
        pool.shutdown(cancel_futures=True)


def fingerprints(values: Floats) -> Ints:
    """(rows,): a 32-bit hash of each row of (rows, variables)."""
    hashes = np.zeros(len(values), dtype=np.uint64)
    for column in np.where(np.isnan(values), np.inf, values + 0.0).T:
        hashes = (hashes ^ np.ascontiguousarray(column).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return (hashes >> np.uint64(32)).astype(np.int64)


@dataclass(frozen=True)
class Model:
    ensemble: Ensemble
    screen: Screen | None
    fitted_rows: Ints  # the fingerprints of those that were in the fit, ascending
    equations: tuple[tuple[int, str], ...]  # the line and response of each
    flexible: bool  # False for the one normal model of `method em`

    @property
    def variables(self) -> list[Variable]:
        return [coder.variable for coder in self.ensemble.coding.coders]


class Forecast:
    """The rows of a table that have cells to fill. Outliers count as unknown, though nothing is filled in for them."""

    def __init__(self, model: Model, table: ModelTable, settings: Settings) -> None:
        self.model, self.table = model, table.take(table.cells.max(axis=1) >= 0)
        values = self.table.values
        self.outliers = outliers_of(model.screen, model.variables, values)
        self.rows = Rows(
            model.ensemble.coding.encode(np.where(self.outliers, np.nan, values)),
            np.isin(fingerprints(values), model.fitted_rows),
            model.ensemble.coded_intervals(self.table.censoring),
        )

        height = max(PIECE_CELLS // values.shape[1], LEAST_PIECE_ROWS)
        pieces = [self.rows.take(slice(start, start + height)) for start in range(0, max(len(values), 1), height)]
        if settings.scheduler is not None:
            by_piece = run_tasks(model.ensemble.forecast, pieces, settings, "Filling")
        else:
            with threads(values.size, settings) as each:
                by_piece = list(each(model.ensemble.forecast, pieces))
        is_cell = (self.table.cells >= 0).T
        unknown = (np.isnan(values) | self.outliers).T
        # For each variable, its cells in the order of the rows: quantiles or probabilities, as `Ensemble.forecast`.
        self.by_variable: list[Floats] = [
            np.vstack(parts)[is_cell[at][unknown[at]]] for at, parts in enumerate(zip(*by_piece, strict=True))
        ]
