"""The arguments and options that several commands share."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from typer import Argument, Option

from emdsl.errors import UsageError

ModelFile = Annotated[str, Argument(metavar="MODEL", help="The .emm file.", show_default=False)]
DataFile = Annotated[
    list[str], Argument(metavar="DATA...", help="The table, in one file or several; - is standard input.")
]
Output = Annotated[
    str | None, Option("--output", "-o", metavar="FILE", help="Write the filled table; - is standard output.")
]
CellsFile = Annotated[str | None, Option("--cells", metavar="FILE", help="Write one row for each imputed cell.")]
Report = Annotated[str | None, Option("--report", metavar="FILE.html", help="Write a self-contained report.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Force = Annotated[bool, Option("--force", help="Allow an input file to be overwritten.")]
Strict = Annotated[bool, Option("--strict", help="Make warnings an error (exit status 5).")]
BackendName = Annotated[str, Option("--backend", metavar="NAME", help="auto, cvxpy, ipopt, direct or a plug-in.")]
Method = Annotated[str | None, Option("--method", metavar="NAME", help="Override the model's method.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Override a param. May be repeated.")]
Level = Annotated[float, Option("--level", help="The confidence level of intervals.")]
Point = Annotated[
    str | None,
    Option("--point", metavar="median|mean", help="The value of a transformed cell that is in no total."),
]
OnConflict = Annotated[
    str,
    Option("--on-conflict", metavar="stop|skip|repair", help="Stop, leave those cells empty, or change observed ones."),
]
Seed = Annotated[int, Option("--seed", help="The same seed gives the same result, whatever --jobs is.")]
Jobs = Annotated[int | None, Option("--jobs", "-j", help="How many cores to use. By default, all when it pays.")]
Scheduler = Annotated[str | None, Option("--scheduler", metavar="local|ADDRESS", help="Run on a Dask cluster.")]
TimeLimit = Annotated[float | None, Option("--time-limit", metavar="SECONDS", help="Give up after this long.")]

_READING = {
    "sheet": (str, "NAME|N", "The sheet of an Excel workbook."),
    "encoding": (str, "NAME", "The text encoding, such as cp1252."),
    "delimiter": (str, "CHAR", "The field separator, or tab or space."),
    "decimal": (str, "CHAR", "The decimal mark."),
    "thousands": (str, "CHAR", "The thousands separator, or none."),
    "header_row": (int, "N", "The row that holds the column names."),
    "format": (str, "NAME", "The data's format, where its name does not say."),
    "date_order": (str, "dmy|mdy|ymd", "The order of day and month in dates such as 03/04/2021."),
}


def reads_a_table(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's `read` parameter by one option for each field of ReadOptions."""

    @functools.wraps(command)
    def with_options(**values: Any) -> None:
        from emdsl.tables.options import ReadOptions

        read = ReadOptions(**{name: values.pop(name) for name in _READING})
        command(**values, read=read)

    parameters = [
        found for name, found in inspect.signature(command, eval_str=True).parameters.items() if name != "read"
    ]
    for name, (kind, metavar, text) in _READING.items():
        annotation: Any = Annotated[kind | None, Option(metavar=metavar, help=text)]
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {found.name: found.annotation for found in parameters}
    return with_options


def one_table(paths: list[str]) -> str | list[str]:
    """The data argument as the commands take it: only a single path can be a folder of partitions."""
    return paths[0] if len(paths) == 1 else paths


def params(settings: Sequence[str] | None) -> dict[str, Any]:
    found = {}
    for setting in settings or ():
        name, equals, value = setting.rpartition("=")
        if not equals or not name.strip():
            raise UsageError(f"--set takes NAME=VALUE, such as --set T=50, not `{setting}`")
        found[name.strip()] = value
    return found


def check_files(inputs: Sequence[str], outputs: Sequence[str | None], as_json: bool, force: bool) -> bool:
    """Refuse a clash before any work is done. Returns whether a file goes to standard output."""
    from emdsl.tables import check_destinations, is_standard_output

    wanted = [path for path in outputs if path is not None]
    if list(inputs).count("-") > 1:
        raise UsageError("only one input can come from standard input")
    if sum(map(is_standard_output, wanted)) + as_json > 1:
        raise UsageError("only one of --json and the output files can go to standard output")
    check_destinations(wanted, inputs, force)
    return any(map(is_standard_output, wanted))
