"""A folder of Parquet files as runs of rows, and one pass of a cluster over them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from emdsl.cluster import results_on
from emdsl.errors import DataError
from emdsl.parallel import alone
from emdsl.settings import Settings
from emdsl.tables import Table, open_table, render_table, write_files
from emdsl.tables.folders import FolderFile, check_fits_floats, folder_files
from emdsl.tables.parquet import parquet_errors

VALUES_IN_A_PIECE = 2_000_000
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Piece:
    index: int
    file: FolderFile
    start: int  # within the file
    height: int
    offset: int  # within the whole table

    @property
    def path(self) -> str:
        return str(self.file.path)

    def frame(self) -> pl.DataFrame:
        with parquet_errors(self.path):
            return self.file.scan().slice(self.start, self.height).collect()

    def table(self) -> Table:
        return replace(open_table(self.frame()), source=self.path)

    @property
    def place(self) -> str:
        return self.path + (f", counting from its row {self.start + 1:,}" if self.start else "")

    def write(
        self, filled: Table, incomplete: Collection[str], cells: Mapping[str, Any], folders: Sequence[Path]
    ) -> None:
        """Write the filled piece and its imputed cells, to one of the two `folders` each.

        The types do not depend on this piece's values, so each folder has one schema: a column of numbers that is
        `incomplete` anywhere in the table is written as 64-bit floats. `cells` has a list for each column of text.
        """
        with parquet_errors(self.path):
            frame = filled.to_native()
        for name in incomplete:
            if (kind := self.file.schema[name]).is_numeric() or kind in (pl.Null, pl.Boolean):
                if frame[name].dtype.is_integer():
                    check_fits_floats(frame[name], self.place)
                column = frame[name].cast(pl.Float64)
            else:
                column = frame[name].cast(pl.String)
            frame = frame.with_columns(column)
        listed = pl.DataFrame(
            [
                pl.Series(name, values, dtype=pl.String)
                if isinstance(values, list)
                else pl.Series(name, values, nan_to_null=True)
                for name, values in cells.items()
            ]
        )
        file = f"part-{self.index:06}.parquet"
        contents = (render_table(open_table(table), file) for table in (frame, listed))
        write_files({folder / file: content for folder, content in zip(folders, contents, strict=True)})


def find_pieces(folder: str) -> list[Piece]:
    pieces: list[Piece] = []
    offset = 0
    for file in folder_files(Path(folder).absolute()):
        with parquet_errors(str(file.path)):
            height = file.scan().select(pl.len()).collect().item()
        most = max(VALUES_IN_A_PIECE // len(file.schema), 1)
        for start in range(0, height, most):
            pieces.append(Piece(len(pieces), file, start, min(most, height - start), offset + start))
        offset += height
    if not pieces:
        raise DataError(f"{folder} has no rows")
    return pieces


@dataclass(frozen=True)
class Passes:
    """Workers keep nothing between passes, so the loss of one costs only the pieces that it was reading."""

    client: Any
    pieces: Sequence[Piece]
    settings: Settings

    def total(self, label: str, work: Callable[[Piece], Answer], add: Callable[[Answer, Answer], Answer]) -> Answer:
        """The pieces' answers, added up in order, so that the sum is the same on any cluster."""
        answers = results_on(self.client, alone, partial(_located, work), self.pieces, self.settings)
        total = next(answers)
        for done, answer in enumerate(answers, 2):
            total = add(total, answer)
            if self.settings.progress is not None:
                self.settings.progress(label, done, len(self.pieces))
        return total

    def sums(self, label: str, work: Callable[[Piece], tuple[Any, ...]]) -> tuple[Any, ...]:
        return self.total(label, work, lambda one, other: tuple(a + b for a, b in zip(one, other, strict=True)))


def _located(work: Callable[[Piece], Answer], piece: Piece) -> Answer:
    from emdsl.syntax import ModelError

    try:
        return work(piece)
    except (DataError, ModelError) as error:
        raise DataError(f"in {piece.place}:\n{error}") from None
