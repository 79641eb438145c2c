"""Warnings on how the table was read, and on texts that were probably meant to be the same."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator

from emdsl.compile.data import Data
from emdsl.compile.names import columns_used, sides
from emdsl.notices import Notice
from emdsl.syntax import nodes, suggest, walk
from emdsl.tables.layout import TOTAL_ROW_ADVICE

_PLAIN = str.maketrans("‘’ʼ“”‐‑–—−", "'''\"\"-----")


def file_notices(data: Data) -> Iterator[Notice]:
    """The guesses made in reading the table, but for one that the model has dealt with."""
    handles_totals = data.model.totals or data.model.keep is not None
    for note in data.table.notes:
        if not (handles_totals and note.endswith(TOTAL_ROW_ADVICE)):
            yield Notice("file", note)
    # The table's own notes cover the variables. These are the totals, bounds and weights.
    table, missing = data.table, data.model.missing_codes
    named = {*data.variables, *data.factors, *(name.name for name in (*data.model.labels, *data.model.key))}
    others = [name for name in dict.fromkeys(use.name for use in columns_used(data.model)) if name not in named]
    for note in table.number_notes([name for name in others if table.kind(name, missing) == "number"], missing):
        yield Notice("file", note)


def similar_levels(data: Data) -> Iterator[Notice]:
    model = data.model
    grouped = [*model.factors, *model.split_by, *(name for constraint in model.constraints for name in constraint.by)]
    for name in dict.fromkeys(column.name for column in grouped):
        seen: dict[str, str] = {}
        for level in data.categories(name)[1]:
            plain = re.sub(r"\s+", " ", unicodedata.normalize("NFKC", level).translate(_PLAIN).casefold())
            if (other := seen.setdefault(plain, level)) != level:
                yield Notice(
                    "similar_levels", f'`{name}` has both "{other}" and "{level}", which count as different levels'
                )
                break


def unmatched_texts(data: Data) -> Iterator[Notice]:
    """Texts in `where` that their column never holds."""
    model = data.model
    roots: list[nodes.Expr | nodes.Condition | None] = [equation.where for equation in model.equations]
    roots += [part for constraint in model.constraints for part in (constraint.where, *sides(constraint))]
    for root in roots:
        for node in walk(root) if root is not None else ():
            if isinstance(node, nodes.Compare) and node.operator in ("==", "!="):
                yield from _unmatched(data, node.left, [node.right])
                yield from _unmatched(data, node.right, [node.left])
            elif isinstance(node, nodes.InSet):
                yield from _unmatched(data, node.operand, list(node.options))


def _unmatched(data: Data, column: object, options: list[nodes.Expr | nodes.Text]) -> Iterator[Notice]:
    for option in options:
        if not isinstance(column, nodes.Name) or not isinstance(option, nodes.Text):
            continue
        text, levels = data.as_level(column.name, option.value), data.categories(column.name)[1]
        if text and text not in levels:
            message, hint = f'line {option.span.line}: `{column.name}` is never "{text}"', suggest(text, levels[:1000])
            yield Notice("no_rows", f"{message}; {hint}" if hint else message)
