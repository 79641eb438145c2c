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
_IF_MISPLACED = {"by": "add a factor as a term, or fit each group apart with: split by g"}


def clauses_of(statement: Tree, allowed: Collection[str], scope: Scope) -> dict[str, Tree]:
    found: dict[str, Tree] = {}
    for clause in parts(parts(statement)[-1]):
        keyword = str(clause.data)
        if keyword not in allowed:
            scope.error(
                f"'{keyword}' belongs to constraints, not equations", span_of(clause), _IF_MISPLACED.get(keyword)
            )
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
