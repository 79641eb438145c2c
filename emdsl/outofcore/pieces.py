"""A folder of Parquet files as runs of rows, and one pass of a cluster over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from emdsl.cluster import results_on
from emdsl.errors import DataError
from emdsl.parallel import alone
from emdsl.settings import Settings
from emdsl.tables import Table, open_table
from emdsl.tables.reading import parquet_errors, parquet_files

VALUES_IN_A_PIECE = 2_000_000
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Piece:
    index: int
    path: str
    start: int  # within the file
    height: int
    offset: int  # within the whole table
    hive: bool

    def frame(self) -> pl.DataFrame:
        with parquet_errors(self.path):
            scan = pl.scan_parquet(self.path, glob=False, hive_partitioning=self.hive)
            return scan.slice(self.start, self.height).collect()

    def table(self) -> Table:
        return replace(open_table(self.frame()), source=self.path)

    @property
    def place(self) -> str:
        return self.path + (f", counting from its row {self.start + 1:,}" if self.start else "")


def find_pieces(folder: str) -> list[Piece]:
    files, hive = parquet_files(Path(folder))
    pieces: list[Piece] = []
    offset, first = 0, None
    for file in (str(file.resolve()) for file in files):
        with parquet_errors(file):
            scan = pl.scan_parquet(file, glob=False, hive_partitioning=hive)
            schema, height = scan.collect_schema(), scan.select(pl.len()).collect().item()
        first = first or (file, schema.names())
        if schema.names() != first[1]:
            raise DataError(f"{file} has other columns than {first[0]}")
        most = max(VALUES_IN_A_PIECE // len(schema), 1)
        for start in range(0, height, most):
            pieces.append(Piece(len(pieces), file, start, min(most, height - start), offset + start, hive))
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
