"""A folder of Parquet files as one table, whether it is read whole or piece by piece.

A subfolder named `key=value` (Hive's layout) gives its files one more column.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from emdsl.errors import DataError
from emdsl.tables.parquet import parquet_errors

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class FolderFile:
    path: Path
    keys: Mapping[str, object]  # the columns that its subfolders' names give
    schema: pl.Schema  # of the whole folder, keys included

    def scan(self) -> pl.LazyFrame:
        """Its rows, with the folder's columns and types. Collect it under `parquet_errors`."""
        keys = [pl.lit(value, self.schema[name]).alias(name) for name, value in self.keys.items()]
        columns = (pl.col(_literal(name)).cast(kind) for name, kind in self.schema.items())
        return _scan(self.path).with_columns(keys).select(columns)


def folder_files(folder: Path) -> list[FolderFile]:
    """The folder's Parquet files in row order, each of which reads with one and the same schema."""
    paths = _parquet_paths(folder)
    schemas = []
    for path in paths:
        with parquet_errors(str(path)):
            schemas.append(_scan(path).collect_schema())
        if set(schemas[-1]) != set(schemas[0]):
            odd = min(set(schemas[-1]) ^ set(schemas[0]))
            raise DataError(f"{path} has other columns than {paths[0]}: only one of them has `{odd}`.")
    columns = {name: _common_type(name, [schema[name] for schema in schemas], paths) for name in schemas[0]}

    # A column that the files hold too is taken from them, since they know its type.
    texts = [{name: text for name, text in _key_texts(path, folder).items() if name not in columns} for path in paths]
    for path, file_keys in zip(paths, texts, strict=True):
        if file_keys.keys() != texts[0].keys():
            odd = min(file_keys.keys() ^ texts[0].keys())
            raise DataError(f"Only one of {path} and {paths[0]} is in a subfolder named {odd}=VALUE.")
    keys = {name: _typed_keys([file_keys[name] for file_keys in texts]) for name in texts[0]}
    schema = pl.Schema(columns | {name: values.dtype for name, values in keys.items()})
    return [
        FolderFile(path, {name: values[at] for name, values in keys.items()}, schema) for at, path in enumerate(paths)
    ]


def read_folder(files: Sequence[FolderFile], source: str) -> pl.DataFrame:
    with parquet_errors(source):
        return pl.concat([file.scan() for file in files]).collect()


def _scan(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def _literal(name: str) -> str:
    """polars takes some names for patterns."""
    return f"^{re.escape(name)}$" if name == "*" or (name.startswith("^") and name.endswith("$")) else name


def _parquet_paths(folder: Path) -> list[Path]:
    paths = [
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in (".parquet", ".pq")
        and path.is_file()
        and not any(_is_hidden(part) for part in path.relative_to(folder).parts)
    ]
    if not paths:
        raise DataError(f"{folder} is a folder with no Parquet files in it. Give the name of a data file.")

    def order(path: Path) -> tuple[str, str]:  # part.10 comes after part.9, as it was written
        return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), path.as_posix()), path.as_posix()

    return sorted(paths, key=order)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _common_type(name: str, kinds: Sequence[pl.DataType], paths: Sequence[Path]) -> pl.DataType:
    """Writers often store a column as whole numbers in the files where it has no hole, or untyped where it is empty."""
    distinct = [kind for kind in dict.fromkeys(kinds) if kind != pl.Null] or [pl.Null()]
    if len(distinct) == 1:
        return distinct[0]
    if all(kind.is_integer() for kind in distinct):
        common = pl.concat([pl.DataFrame(schema={"a": kind}) for kind in distinct], how="vertical_relaxed").dtypes[0]
        if common.is_integer():
            return common
    if all(kind.is_integer() or kind.is_float() for kind in distinct):
        for path, kind in zip(paths, kinds, strict=True):
            if kind.is_integer():
                with parquet_errors(str(path)):
                    cells = _scan(path).select(_literal(name)).collect().to_series()
                check_fits_floats(cells, str(path))
        return pl.Float64()
    if all(kind in (pl.String, pl.Categorical, pl.Enum) for kind in distinct):
        return pl.String()
    one, other = (f"{kind} in {paths[kinds.index(kind)]}" for kind in distinct[:2])
    raise DataError(f"The column `{name}` is {one}, but {other}. Give it one type in all files.")


def check_fits_floats(cells: pl.Series, place: str) -> None:
    """Refuse whole numbers that would change if they were stored as 64-bit floats."""
    changed = cells.filter(cells.cast(pl.Float64).cast(cells.dtype, strict=False).ne_missing(cells))
    if len(changed):
        raise DataError(
            f"The column `{cells.name}` of {place} holds {changed[0]}, which would be rounded "
            "in a column that holds fractions elsewhere in the folder. Rescale it."
        )


def _key_texts(path: Path, folder: Path) -> dict[str, str | None]:
    """From the subfolders alone: the name of the folder itself, or of one above it, is no part of the table."""
    pairs = (part.partition("=") for part in path.relative_to(folder).parts[:-1])
    return {unquote(key): None if text == HIVE_NULL else unquote(text) for key, sign, text in pairs if key and sign}


def _typed_keys(texts: Sequence[str | None]) -> pl.Series:
    """Numbers, dates or booleans only if every key is spelled just as that type writes it; so `01` stays text."""
    kinds: tuple[tuple[Any, Any, Any], ...] = (  # each type, how to read it, and how it is written
        (pl.Int64, int, lambda value: str(value) if abs(value) < 2**63 else None),
        (pl.Float64, float, lambda value: repr(value) if abs(value) < float("inf") else None),
        (pl.Date, date.fromisoformat, date.isoformat),
        (pl.Boolean, {"true": True, "false": False}.__getitem__, lambda value: str(value).lower()),
    )
    for kind, read, write in kinds if any(texts) else ():
        try:
            values = {text: read(text) for text in texts if text is not None}
        except (ValueError, KeyError):
            continue
        if all(write(value) == text for text, value in values.items()):
            return pl.Series([None if text is None else values[text] for text in texts], dtype=kind)
    return pl.Series(texts, dtype=pl.String)
