"""Hand a result over: every file or none, then the summary or the JSON."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from emdsl.cli.console import show, warn
from emdsl.cli.options import check_files
from emdsl.errors import require

if TYPE_CHECKING:
    from emdsl.output.result import Result


@dataclass(frozen=True)
class Delivery:
    as_json: bool
    table: str | None = None
    cells: str | None = None
    report: str | None = None
    fit: str | None = None

    def check(self, inputs: list[str], force: bool) -> None:
        from emdsl.tables import check_table_format

        check_files(inputs, [self.table, self.cells, self.report, self.fit], self.as_json, force)
        for path in filter(None, (self.table, self.cells)):
            check_table_format(path)
        for module in ("jinja2", "matplotlib") if self.report else ():
            require(module, "report", "--report")

    def make(self, result: Result) -> None:
        from emdsl.output.records import cell_columns, to_json
        from emdsl.tables import is_standard_output, render_table, table_from_columns, write_files

        contents: dict[str, bytes] = {}
        if self.table:
            contents[self.table] = render_table(result.table, self.table)
        if self.cells:
            contents[self.cells] = render_table(
                table_from_columns(cell_columns(result.cell_table, result.source, result.cell_ranges)), self.cells
            )
        if self.report:
            from emdsl.output.report import render_report

            contents[self.report] = render_report(result).encode()
        if self.fit:
            from emdsl.output.saved import fit_record

            contents[self.fit] = to_json(fit_record(result)).encode()
        text = to_json(result.to_dict()) if self.as_json else result.summary()
        write_files(contents)
        show(text, beside_output=any(map(is_standard_output, contents)))
        warn(result.warnings)


def present(answer: Any, as_json: bool, beside_output: bool = False) -> None:
    """For the answers that print as tables."""
    from emdsl.output.records import to_json

    show(to_json(answer.to_dict()) if as_json else repr(answer), beside_output)
    warn(answer.warnings)
