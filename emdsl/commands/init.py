"""`emdsl.init`: a starter model for a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from emdsl.commands.solve import solve
from emdsl.errors import DataError, EstimationError
from emdsl.starter.roles import Roles, read_roles
from emdsl.starter.rules import suggested_rules
from emdsl.syntax import quote_name
from emdsl.syntax.characters import printable
from emdsl.tables import ReadOptions, Table, open_table

MOST_JOINT = 40  # incomplete columns in one joint normal
LARGEST_TRIAL = 5_000_000  # cells of the table
POOR_FIT = {"not_unique", "regularised", "no_degrees_of_freedom"}


def init(data: Any, *, read: ReadOptions | None = None) -> str:
    """The text of a commented model. It is tried on the table, and made simpler until it solves.

    Args:
        data: A path, a pandas, polars or Arrow frame, or a dict of columns.
        read: How to read a file, where the guesses are wrong.
    """
    table = open_table(data, read)
    roles = read_roles(table)
    if not roles.numbers:
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in list(roles.left_out.items())[:8])
        raise DataError(f"{table.source} has no column of numbers to impute{reasons}")
    candidates, rules = list(_candidates(roles)), suggested_rules(roles.numbers)
    texts = (_text(table, roles, lines, rules) for lines in candidates)
    if table.n_rows * len(roles.numbers) > LARGEST_TRIAL:
        return next(texts)
    return next((text for text in texts if _solves(text, table)), None) or _text(table, roles, candidates[-1], rules)


def _solves(text: str, table: Table) -> bool:
    try:
        result = solve(text, table, backend="direct", costs=False)
    except EstimationError:
        return False
    return not POOR_FIT & {warning.code for warning in result.warnings}


def _statement(start: str, names: list[str], joint: str = ",") -> str:
    """Long lists break after a comma or a plus sign, where a line may continue."""
    lines = [start]
    for at, name in enumerate(map(quote_name, names)):
        piece = name + (joint if at < len(names) - 1 else "")
        if at and len(lines[-1].rpartition("\n")[2]) + len(piece) > 100:
            lines.append("   ")
        lines[-1] += f" {piece}" if lines[-1] else piece
    return "\n".join(lines)


def _equation(responses: list[str], terms: list[str]) -> str:
    left = _statement("", responses) + " ~"
    return _statement(left, terms, " +") if terms else f"{left} 1"


def _candidates(roles: Roles) -> Iterator[list[str]]:
    """The richest first."""
    complete, factors, note = roles.complete, roles.factors, []
    incomplete = [name for name in roles.incomplete if name not in roles.constants]
    if roles.constants and not incomplete:
        yield []
        return
    if not incomplete:
        incomplete, complete = complete[-1:], complete[:-1]
        note = ["# No number is missing, so this is only an example of an equation."]
    joint = "# Maximum likelihood: least squares is unreliable where a predictor has holes."
    for terms in dict.fromkeys([(*complete, *factors), (*complete, *factors[:1]), tuple(complete), ()]):
        if len(incomplete) == 1:
            yield [*note, _equation(incomplete, list(terms))]
        elif len(incomplete) <= MOST_JOINT and (terms or not complete):
            yield [
                "# Each name on the left is explained by the others and by those on the right.",
                _equation(incomplete, list(terms)),
                "",
                joint,
                "method em",
            ]
        note = note or ["# The table is too small to support an equation with all its columns."]
    for terms in dict.fromkeys([(*complete, *factors), tuple(complete), ()]) if len(incomplete) > 1 else ():
        lines = [_equation([name], list(terms)) for name in incomplete]
        yield ["# The table cannot support one joint model of these columns, so each has its own equation.", *lines]


def _text(table: Table, roles: Roles, equations: list[str], rules: list[str]) -> str:
    lines = [f"# A starter model for {printable(table.source)}, which has {table.n_rows:,} rows."]
    holes = [f"#   {quote_name(name)}: {roles.holes(name):,} missing" for name in roles.incomplete]
    lines += [f"# {printable(note)}" for note in table.notes]
    lines += [*holes[:30], "", _statement("var", list(roles.numbers))]
    lines += [_statement(word, names) for word, names in (("factor", roles.factors), ("label", roles.labels)) if names]
    if roles.missing_codes:
        quoted = ", ".join('"' + code.replace('"', '""') + '"' for code in roles.missing_codes)
        lines += ["# Text among the numbers, taken to mean that the value is missing:", f"missing {quoted}"]
    if roles.left_out:
        lines += ["", "# Left out, and passed through unchanged:"]
        lines += [f"#   {printable(name) or '(no name)'}: {reason}" for name, reason in roles.left_out.items()]
    lines += ["", *equations] if equations else []
    if roles.constants:
        lines += ["", "# Only one value was observed:", *(_equation([name], []) for name in roles.constants)]
    if rules:
        lines += ["", "# The observed values obey these. Remove the # from those that the missing ones must obey too."]
        lines += [f"# {rule}" for rule in rules]
    return "\n".join(lines) + "\n"
