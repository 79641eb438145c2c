"""`solve` for a folder of Parquet files that is never held in memory at once."""

from __future__ import annotations

import os
import shutil
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from emdsl.cluster import connect
from emdsl.commands.inputs import refuse_warnings, with_columns
from emdsl.compile.data import Data
from emdsl.errors import DataError, EstimationError, UsageError
from emdsl.family import families_of
from emdsl.numerics.arrays import Floats
from emdsl.outofcore.fitted import PartitionedFit, PartitionedTable
from emdsl.outofcore.pieces import Passes, Piece, find_pieces
from emdsl.outofcore.survey import add_surveys, bound, survey_piece
from emdsl.outofcore.totals import Totals, refusal, total_sides
from emdsl.output.cells import CellTable
from emdsl.output.records import cell_columns
from emdsl.output.result import Result, unfilled_cells
from emdsl.pipeline.cells import flagged, undetermined_notices
from emdsl.pipeline.plausibility import Fills, added_fills, fills_of, mean_over_median, plausibility_notices
from emdsl.settings import Settings
from emdsl.syntax import Model, nodes
from emdsl.syntax.features import PHRASES, features
from emdsl.tables import open_table

CELLS_FOLDER = "_cells"  # readers of Parquet folders skip names that start with an underscore


@dataclass(repr=False, eq=False)
class PartitionedResult(Result):
    """`data` and `cells` are lazy polars frames over the folder that was written."""

    folder: Path | None = None
    rows: int = 0
    ranges: dict[str, tuple[float, float]] | None = None
    holes: dict[str, int] | None = None

    @property
    def cell_count(self) -> int:
        return sum(part.cell_count for part in self.parts)

    @property
    def row_count(self) -> int:
        return self.rows

    @cached_property
    def unfilled(self) -> dict[str, int]:
        return self.holes or {}

    def observed_ranges(self) -> dict[str, tuple[float, float]]:
        return self.ranges or {}

    def _scan(self, inner: str) -> Any:
        if self.folder is None:
            raise UsageError("the filled table was not kept; name a folder for it with `partitions`")
        return pl.scan_parquet(sorted((self.folder / inner).glob("*.parquet")), glob=False)

    @cached_property
    def data(self) -> Any:
        return self._scan("")

    @cached_property
    def cells(self) -> Any:
        return self._scan(CELLS_FOLDER)

    @cached_property
    def table(self) -> Any:
        raise UsageError("a table that was fitted piece by piece is written by `partitions`, not as one file")

    def report(self, path: str | os.PathLike[str], force: bool = False) -> None:
        raise UsageError("a report needs the whole table in memory")

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"cells": None}


def _check_model(model: Model, settings: Settings) -> None:
    if settings.se != "hessian" or settings.backend not in ("auto", "direct"):
        raise UsageError("a folder is fitted piece by piece only with --se hessian and --backend auto or direct")
    for feature, span in features(model).items():
        if feature != "code":
            raise refusal(span.line, f"{PHRASES[feature]} needs the whole table")
    if not model.equations:
        raise refusal(1, "the model has no equation")
    for name in model.split_by[:1]:
        raise refusal(name.span.line, "`split by` needs each group's rows together; solve each group's own folder")
    for whole in model.integers:
        raise refusal(whole.span.line, "rounding needs all cells at once")
    for equation in model.equations:
        if isinstance(equation, nodes.TwoWay):
            raise refusal(equation.span.line, "`twoway` has a coefficient for each row")
        if equation.response.power != 1:
            raise refusal(equation.span.line, "a response under a power has no closed form")
    for constraint in model.constraints:
        for relation in constraint.relations:
            total_sides(model, constraint, relation)


def run_partitioned(
    model: Model, folder: str, settings: Settings, output: str | os.PathLike[str] | None, strict: bool
) -> Result:
    _check_model(model, settings)
    pieces = find_pieces(folder)
    first_row = replace(open_table(pieces[0].frame().head(1)), source=folder)
    model = Data(with_columns(model, first_row.names), first_row).model  # a wrong name needs no cluster
    with _staged(output, folder) as staging, connect(settings) as client:
        passes = Passes(client, pieces, settings)
        survey = passes.total("Reading", partial(survey_piece, model), partial(add_surveys, model))
        data, skeleton = bound(model, replace(open_table(survey.skeleton), source=folder), every_level=False)
        every, warnings = Totals.of(survey.totals)
        totals = every
        if len({key[:2] for key in every.index}) > 1:
            totals = every.independent(passes.sums("Totals", partial(_overlaps, model, every))[0], model.source.name)

        family = families_of(model.method)[-1]
        fit = family.fit_partitioned(PartitionedTable(model, family.name, skeleton, survey, totals, passes))
        warnings += fit.notices
        written = passes.total("Filling", partial(_fill, fit, survey.ranges, survey.incomplete, staging), _add_written)
        violations = np.abs(written.sums - totals.target)
        if (violations > 2 * totals.tolerance + 1e-10 * np.abs(totals.target)).any():
            line = list(totals.index)[int(np.argmax(violations))][0]
            raise EstimationError(f"line {line}: the imputations miss a total by {violations.max():.3g}")
        warnings += undetermined_notices(written.undetermined, data.variables, written.undetermined_count)
        warnings += plausibility_notices(written.fills, survey.ranges)
        refuse_warnings(warnings, strict)

    lines, kept = (np.array([key[0] for key in chosen.index]) for chosen in (every, totals))
    records = [
        {
            "line": (line := constraint.span.line),
            "text": constraint.text,
            "violation": float(violations[kept == line].max(initial=0.0)),
            "active": bool((lines == line).any()),
            "binding": int((lines == line).sum()),
            "cost": None,
        }
        for constraint in model.constraints
    ]
    return PartitionedResult(
        model=replace(model, labels=()),
        settings=replace(settings, progress=None),
        parts=list(fit.parts),
        warnings=warnings,
        source=data,
        cell_table=written.first,
        describe_constraints=lambda costs: records,
        mean_over_median=mean_over_median(written.fills),
        folder=None if output is None else Path(output).resolve(),
        rows=sum(piece.height for piece in pieces),
        ranges=survey.ranges,
        holes=dict(written.holes),
    )


def _overlaps(model: Model, totals: Totals, piece: Piece) -> tuple[Any, ...]:
    matrix = totals.matrix(model, *bound(model, piece.table()))
    return (matrix @ matrix.T,)


@dataclass(frozen=True)
class _Written:
    sums: Floats  # of each total's cells
    first: CellTable
    undetermined: CellTable
    undetermined_count: int
    fills: dict[str, Fills]
    holes: Counter[str]


def _few(cells: CellTable) -> CellTable:
    return cells.take(np.arange(min(len(cells), 15)))


def _add_written(one: _Written, other: _Written) -> _Written:
    first, undetermined = (
        _few(CellTable.joined([getattr(one, name), getattr(other, name)])) for name in ("first", "undetermined")
    )
    return _Written(
        one.sums + other.sums,
        first,
        undetermined,
        one.undetermined_count + other.undetermined_count,
        added_fills([one.fills, other.fills]),
        one.holes + other.holes,
    )


def _fill(
    fit: PartitionedFit,
    ranges: dict[str, tuple[float, float]],
    incomplete: frozenset[str],
    folder: Path | None,
    piece: Piece,
) -> _Written:
    data, system, estimates, matrix = fit.cells(piece)
    cells = flagged(system, estimates, ranges)
    if folder is not None:
        columns = cell_columns(cells, data)
        columns["row"] = columns["row"] + piece.offset
        filled = data.table.filled(cells.by_column(data.variables))
        piece.write(filled, incomplete, columns, (folder, folder / CELLS_FOLDER))
    cells = replace(cells, row=cells.row + piece.offset)
    undetermined = cells.take(cells.has("undetermined"))
    return _Written(
        matrix @ estimates.value,
        _few(cells),
        _few(undetermined),
        len(undetermined),
        fills_of(system, estimates, estimates.value, system.cells.lower),
        Counter(unfilled_cells(data)),
    )


@contextmanager
def _staged(output: str | os.PathLike[str] | None, source: str) -> Iterator[Path | None]:
    """A folder beside the output, which takes its name only when every piece is in it."""
    if output is None:
        yield None
        return
    target = Path(output).resolve()
    if os.fspath(output) == "-" or (target.exists() and (not target.is_dir() or any(target.iterdir()))):
        raise UsageError(f"the filled table is written as a new folder of Parquet files, and {output} is taken")
    if target.is_relative_to(Path(source).resolve()):
        raise UsageError(f"{output} is inside the data folder {source}; write it elsewhere")
    staging = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}")
    try:
        staging.mkdir()
        (staging / CELLS_FOLDER).mkdir()
        yield staging
        for left in staging.rglob(".*"):  # half a file, from a worker that was stopped
            left.unlink()
        os.replace(staging, target)
    except OSError as error:
        raise DataError(f"cannot write {output}: {error.strerror or error}") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
