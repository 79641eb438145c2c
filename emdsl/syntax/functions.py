"""The functions of the language, and hints for those that other languages have."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.grammar import parts, span_of
from emdsl.syntax.names import cite, suggest

if TYPE_CHECKING:
    from lark import Token

    from emdsl.syntax.grammar import Tree

TRANSFORMS = ("log", "log1p", "sqrt", "logit")
SCALAR_FUNCTIONS = (*TRANSFORMS, "exp")
AGGREGATES = ("sum", "mean", "softmax")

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
    "var": "declare columns without brackets: var a, b",
}


def unknown_function(name: Token, available: Sequence[str]) -> Mistake:
    hint = _HABITS.get(name) or suggest(name, available) or f"the functions here are {', '.join(available)}"
    return Mistake(f"unknown function {cite(name.value)}", span_of(name), hint)


def call_parts(call: Tree) -> tuple[Tree | None, Tree, Tree | None]:
    """The selection, the one argument and the filter of a call to a known function."""
    function, *rest = parts(call)
    selection = rest.pop(0) if rest[0].data != "side" else None
    arguments, where = parts(rest[0]), rest[1] if len(rest) > 1 else None
    if len(arguments) > 1:
        hint = f"to add columns, write {function}(a + b)" if function in ("sum", "mean") else None
        raise Mistake(f"{function} takes one argument", span_of(arguments[1], arguments[-1]), hint)
    if function not in AGGREGATES and (extra := selection or where):
        message = f"{function} works on each row, so it cannot select rows"
        raise Mistake(message, span_of(extra), "'missing', 'observed' and 'where' go inside sum, mean or softmax")
    return selection, arguments[0], where
