"""A table that is never in memory at once: fit a random sample of its rows, and fill each partition with that fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from emdsl.compile.data import Data
from emdsl.errors import UsageError
from emdsl.families.mixture.checks import check_observed, unsupported
from emdsl.families.mixture.fit import MOST_ROWS, MixtureFit, SavedModels
from emdsl.families.mixture.saved import model_record
from emdsl.family import NO_BACKEND
from emdsl.inference.estimates import CellEstimates
from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Sparse
from emdsl.outofcore.fitted import PartitionedTable
from emdsl.outofcore.pieces import Piece
from emdsl.outofcore.survey import bound
from emdsl.output.result import Part
from emdsl.parallel import alone, for_workers
from emdsl.settings import Settings
from emdsl.syntax import Model
from emdsl.tables import open_table

REASON = "a sample of the rows is fitted, and the table is filled piece by piece"


@dataclass(frozen=True)
class _Sample:
    """The rows with the lowest random keys, which makes a simple random sample however the table is divided."""

    keys: Floats
    rows: pl.DataFrame
    cell_count: int  # in all the rows that it was taken from

    def __add__(self, other: _Sample) -> _Sample:
        rows = pl.concat([self.rows, other.rows], how="vertical_relaxed")
        return _Sample(np.append(self.keys, other.keys), rows, self.cell_count + other.cell_count).lowest()

    def lowest(self) -> _Sample:
        kept = np.argsort(self.keys, kind="stable")[:MOST_ROWS]
        return _Sample(self.keys[kept], self.rows[kept], self.cell_count)


def _sample(model: Model, names: Sequence[str], seed: int, piece: Piece) -> _Sample:
    frame, stream = piece.frame(), np.random.PCG64(seed).advance(piece.offset)
    system = bound(model, replace(open_table(frame), source=piece.path))[1]
    return _Sample(np.random.Generator(stream).random(len(frame)), frame.select(names), len(system.cells)).lowest()


@dataclass(frozen=True)
class SampleFit:
    model: Model
    fit: SavedModels
    settings: Settings
    parts: Sequence[Part]
    notices: Sequence[Notice]

    def cells(self, piece: Piece) -> tuple[Data, System, CellEstimates, Sparse]:
        data, system = bound(self.model, piece.table())
        estimates = self.fit.conditional(system, self.settings).estimates(self.settings.level)
        return data, system, estimates, sparse.csr_array((0, len(system.cells)))


def fit_sample(table: PartitionedTable) -> SampleFit:
    model, settings = table.model, replace(table.passes.settings, scheduler=None)
    if model.constraints:
        raise table.refusal("under `method mixture`, a total needs all its cells at once")
    if refusal := unsupported(table.skeleton, "mixture"):
        raise UsageError(refusal)
    skeleton = table.survey.skeleton
    sample = table.passes.total("Sampling", partial(_sample, model, skeleton.columns, settings.seed), _Sample.__add__)
    rows = sample.rows
    if len(rows) == MOST_ROWS:  # the skeleton shows every level, however rare
        rows = pl.concat([rows, skeleton], how="vertical_relaxed")
    system = bound(model, open_table(rows), every_level=False)[1]
    notices = check_observed(system)
    fitted = alone(partial(MixtureFit, settings=settings, flexible=True), system)
    for notice in fitted.notices:
        if notice.code == "outliers_ignored":  # its rows are those of the sample
            message = "some observed cells are far from both column and row, and took no part in filling the others"
            notice = Notice("outliers_ignored", message)
        notices.append(notice)
    saved, diagnostics = SavedModels([fitted.model]), fitted.summary(settings).diagnostics
    record = partial(model_record, fitted.model)
    part = Part({}, table.family, NO_BACKEND, REASON, sample.cell_count, np.nan, 0, (), None, diagnostics, record)
    return SampleFit(model, saved, for_workers(settings), [part], notices)
