"""The functions of the language, and hints for those that other languages have."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.grammar import parts, span_of, ungrouped
from emdsl.syntax.limits import MAX_ROW
from emdsl.syntax.names import cite, suggest

if TYPE_CHECKING:
    from lark import Token

    from emdsl.syntax.grammar import Tree
    from emdsl.syntax.scope import Scope

TRANSFORMS = ("log", "log1p", "sqrt", "logit")
SCALAR_FUNCTIONS = (*TRANSFORMS, "exp")
AGGREGATES = ("sum", "mean", "softmax")
# The aggregates that can count the rows where a condition holds, or go across a list of columns.
ADDING = ("sum", "mean")
# A `side` in which a range was written out is renamed, since even a range of one column is a list.
LISTS = ("side", "side_with_range")

_FACTOR = "declare the column with 'factor' and use its name alone"
_LOG = "log is the natural logarithm, and the only one"
_MEAN = "did you mean mean?"
_HABITS = {
    "I": "write a power as a^2 and a product as a:b; anything else needs a column of its own",
    "C": _FACTOR,
    "factor": _FACTOR,
    "Q": "put an unusual column name in backticks",
    "c": "list names with commas and no brackets: a, b",
    "cbind": "list the responses with commas: a, b ~ x",
    "poly": "write the powers out: a + a^2",
    "pow": "write a power with ^",
    "ln": _LOG,
    "log2": _LOG,
    "log10": _LOG,
    "avg": _MEAN,
    "average": _MEAN,
    "total": "did you mean sum?",
    "abs": "bound both sides instead: -1 <= a - b <= 1",
    "min": "bound every row instead: a >= 0",
    "max": "bound every row instead: a <= 100",
    "missing": "select the missing cells with: sum(missing y)",
    "observed": "select the observed cells with: sum(observed y)",
    "shift": "the value before is lag(x)",
    "lead": "write it from the later row, with lag(x)",
    "diff": "write the change as x - lag(x)",
    "var": "declare columns without brackets: var a, b",
}


def unknown_function(name: Token, available: Sequence[str]) -> Mistake:
    hint = _HABITS.get(name) or suggest(name, available) or f"the functions here are {', '.join(available)}"
    return Mistake(f"unknown function {cite(name.value)}", span_of(name), hint)


def call_parts(call: Tree) -> tuple[Tree | None, Tree, Tree | None]:
    """The selection, the argument and the filter of a call. The argument is a list or a condition."""
    function, *rest = parts(call)
    selection = rest.pop(0) if rest[0].data in ("only_missing", "only_observed") else None
    arguments, where = rest[0], rest[1] if len(rest) > 1 else None
    if function not in ADDING and arguments.data not in LISTS:
        hint = 'only sum and mean take one, to count rows: sum(g == "a")'
        raise Mistake(f"{function} cannot take a comparison", span_of(arguments), hint)
    if function not in (*ADDING, "lag") and len(listed := parts(arguments)) > 1:
        raise Mistake(f"{function} takes one argument", span_of(listed[1], listed[-1]))
    if function not in AGGREGATES and (extra := selection or where):
        message = f"{function} works on each row, so it cannot select rows"
        raise Mistake(message, span_of(extra), "'missing', 'observed' and 'where' go inside sum, mean or softmax")
    return selection, arguments, where


def only_argument(call: Tree) -> Tree:
    """The argument of a function of one value, without its brackets."""
    return ungrouped(parts(call_parts(call)[1])[0])


def lag_parts(call: Tree, scope: Scope) -> tuple[Tree, int]:
    """What `lag` looks back on, and by how many steps."""
    lagged, *rest = parts(call_parts(call)[1])
    written = parts(rest[0])[0] if len(rest) == 1 and rest[0].data == "number" else "" if rest else "1"
    if not written.isdigit() or not 1 <= float(written) <= MAX_ROW:
        message = "the steps of a lag are one whole number, from 1 up"
        raise Mistake(message, span_of(rest[0], rest[-1]), "write lag(x) for the value before, or lag(x, 2)")
    if not scope.has_long_series:
        hint = "say what orders the rows, as in: series year by country"
        raise Mistake("lag needs a 'series' that runs down the rows", span_of(call), hint)
    return ungrouped(lagged), int(float(written))
