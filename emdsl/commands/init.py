"""`emdsl.init`: a model for a table, written from what the table shows. `solve` with no model starts here too."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from emdsl.commands.solve import is_partitioned
from emdsl.errors import EmdslError, EstimationError, TimeLimitError, UsageError
from emdsl.syntax import Model, load

if TYPE_CHECKING:
    from emdsl.output.result import Result
    from emdsl.settings import Clock
    from emdsl.tables import ReadOptions, Table

LARGEST_MODEL_BYTES = 4_000_000


def init(data: Any, *, read: ReadOptions | None = None) -> str:
    """The text of a commented model: the best of a few candidates on hidden cells. Comments with CHECK are guesses.

    Args:
        data: A path, a pandas, polars or Arrow frame, or a dict of columns.
        read: How to read a file, where the guesses are wrong.
    """
    from emdsl.starter.choice import write_starter
    from emdsl.tables import open_table

    return write_starter(open_table(data, read)).text


def solve_alone(given: Any, read: ReadOptions | None, clock: Clock, fit: Callable[[str, Table], Result]) -> Result:
    """Write a model, and `fit` it. Models are chosen on a sample, so one that fails gives way to the next best."""
    from emdsl.starter.choice import write_starter
    from emdsl.tables import open_table

    table, failed = open_table(given, read), dict[str, Exception]()
    while True:
        starter = write_starter(table, clock, failed)
        try:
            result = fit(starter.text, table)
        except EstimationError as error:
            if isinstance(error, TimeLimitError) or starter.title in failed:
                raise
            failed[starter.title] = error
        else:
            result.written_model, result.warnings = starter.text, [*starter.warnings, *result.warnings]
            return result


def lone_data(model: Any, data: Any, scheduler: str | None) -> Any:
    """For a call of `solve` that has only one of its first two arguments, which must then be the data."""
    given = model if data is None else data
    if given is None or (data is None and _is_lone_model(given)):
        raise UsageError("the data are missing: give a model and a table, or a table alone")
    if is_partitioned(given, scheduler):
        raise UsageError("with a scheduler the table is never loaded whole, so give a model: `emdsl init` on one file")
    return given


def split_arguments(files: Sequence[str]) -> tuple[str | None, list[str]]:
    """The model, if any, and the data files. Several files are all data if they end alike and none is a model."""
    if len(files) == 1 and _is_lone_model(files[0]):
        raise UsageError(f"{files[0]} is a model, and the data are missing: emdsl solve {files[0]} DATA")
    endings = {os.path.splitext(path)[1].lower() for path in files}
    if len(files) == 1 or (len(endings) == 1 and not endings & {"", ".txt"} and not any(map(_is_model, files[:2]))):
        return None, list(files)
    return files[0], list(files[1:])


def _is_lone_model(given: Any) -> bool:
    """A table's name settles it, since trying to read a large one as a model takes seconds."""
    from emdsl.tables.formats import has_table_extension

    is_named_as_table = isinstance(given, str | os.PathLike) and has_table_extension(os.fspath(given))
    return not is_named_as_table and _is_model(given)


def _is_model(given: Any) -> bool:
    if not isinstance(given, str | os.PathLike):
        return isinstance(given, Model)
    path = os.fspath(given)
    if "\n" in path or path.lower().endswith(".emm"):
        return True
    if not os.path.isfile(path) or os.path.getsize(path) > LARGEST_MODEL_BYTES:
        return False
    try:
        load(path)
    except EmdslError:
        return False
    return True
