"""The `by`, `where` and `within` at the end of a statement."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

from emdsl.syntax.expressions import condition
from emdsl.syntax.grammar import parts, span_of
from emdsl.syntax.nodes import Condition
from emdsl.syntax.scope import Scope

if TYPE_CHECKING:
    from emdsl.syntax.grammar import Tree

_IF_REPEATED = {"by": "list the columns with commas", "where": "join the conditions with 'and'"}
_IF_MISPLACED = {
    ("equation", "by"): "add a factor as a term, or fit each group apart with: split by g",
    ("either_or", "by"): "the rule already holds in each row",
    ("either_or", "within"): "write the tolerance as bounds: -0.5 <= a <= 0.5 or a >= 5",
    ("series", "by"): "with a transform, each row is one series; for a long table name the time: series year by g",
    ("series", "where"): "leave rows out with 'keep', or put the 'where' on an equation",
    ("total", "by"): "write 'by prefix' or 'by parent p'; the other columns that identify a row go in 'key'",
}
_IF_MISPLACED["twoway", "by"] = _IF_MISPLACED["equation", "by"]
_WITHOUT_CLAUSE = {"either_or": "an either-or rule", "series": "this series", "total": "a total over rows"}


def clauses_of(statement: Tree, allowed: Collection[str], scope: Scope) -> dict[str, Tree]:
    kind = str(statement.data)
    found: dict[str, Tree] = {}
    for clause in parts(parts(statement)[-1]):
        keyword = str(clause.data)
        if keyword not in allowed:
            message = f"'{keyword}' belongs to constraints, not equations"
            if kind in _WITHOUT_CLAUSE:
                message = f"{_WITHOUT_CLAUSE[kind]} cannot have this '{keyword}'"
            scope.error(message, span_of(clause), _IF_MISPLACED.get((kind, keyword)))
        elif keyword in found:
            scope.error(f"the statement has a second '{keyword}'", span_of(clause), _IF_REPEATED.get(keyword))
        else:
            found[keyword] = clause
    return found


def row_filter(clauses: dict[str, Tree], scope: Scope) -> Condition | None:
    if "where" in clauses:
        with scope.recovering():
            return condition(parts(clauses["where"])[0], scope)
    return None
