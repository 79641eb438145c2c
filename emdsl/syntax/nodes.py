"""The checked model: what the parser hands to the compiler. Everything is frozen and carries its source span."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Transform = Literal["identity", "log", "log1p", "sqrt", "logit"]
Method = Literal["ancova", "em"]


@dataclass(frozen=True)
class Source:
    text: str
    name: str = "<model>"


@dataclass(frozen=True)
class Span:
    """Lines and columns count from 1; the end column is exclusive."""

    line: int
    column: int
    end_line: int
    end_column: int


@dataclass(frozen=True)
class Number:
    value: float
    span: Span


@dataclass(frozen=True)
class Text:
    value: str
    span: Span


@dataclass(frozen=True)
class Name:
    """A column, or a `param` where Model.params has the name."""

    name: str
    span: Span


@dataclass(frozen=True)
class CellRef:
    """`x1[11]`; the row counts from 1."""

    name: str
    row: int
    span: Span


@dataclass(frozen=True)
class Negate:
    operand: Expr
    span: Span


@dataclass(frozen=True)
class Sum:
    """`a + b - c`, flat so that a long sum is not a deep tree. Each sign is 1 or -1."""

    operands: tuple[Expr, ...]
    signs: tuple[int, ...]
    span: Span


@dataclass(frozen=True)
class Binary:
    operator: Literal["*", "/", "^"]
    left: Expr
    right: Expr
    span: Span


@dataclass(frozen=True)
class Call:
    function: Literal["log", "log1p", "sqrt", "logit", "exp"]
    argument: Expr
    span: Span


@dataclass(frozen=True)
class Aggregate:
    """`sum(missing y where g == "n")`. A row is `missing` if any `var` in the argument is missing there."""

    function: Literal["sum", "mean", "softmax"]
    selection: Literal["all", "missing", "observed"]
    argument: Expr
    where: Condition | None
    span: Span


Expr = Number | Name | CellRef | Negate | Sum | Binary | Call | Aggregate


@dataclass(frozen=True)
class Compare:
    operator: Literal["==", "!=", "<", "<=", ">", ">="]
    left: Expr | Text
    right: Expr | Text
    span: Span


@dataclass(frozen=True)
class InSet:
    operand: Expr
    options: tuple[Number | Text, ...]
    span: Span


@dataclass(frozen=True)
class Not:
    operand: Condition
    span: Span


@dataclass(frozen=True)
class Logical:
    operator: Literal["and", "or"]
    operands: tuple[Condition, ...]
    span: Span


Condition = Compare | InSet | Not | Logical


@dataclass(frozen=True)
class Atom:
    """One factor of a term: transform(column) ^ power. A `factor` column has neither."""

    name: str
    transform: Transform
    power: float
    span: Span

    @property
    def label(self) -> str:
        base = self.name if self.transform == "identity" else f"{self.transform}({self.name})"
        return base if self.power == 1 else f"{base}^{self.power:g}"


Term = tuple[Atom, ...]


@dataclass(frozen=True)
class Equation:
    """One response. `.`, `*`, `-` and several left-hand names are already expanded, and no term repeats."""

    response: Atom
    terms: tuple[Term, ...]
    intercept: bool
    where: Condition | None
    text: str
    span: Span


@dataclass(frozen=True)
class TwoWay:
    """`twoway a, b, c`; all columns have the same transform."""

    columns: tuple[Atom, ...]
    where: Condition | None
    text: str
    span: Span


@dataclass(frozen=True)
class Relation:
    left: Expr
    operator: Literal["=", "<=", ">="]
    right: Expr


@dataclass(frozen=True)
class Constraint:
    """One statement. Lists (`a, b >= 0`) and chains (`0 <= a <= 1`) are already expanded into relations."""

    relations: tuple[Relation, ...]
    by: tuple[Name, ...]
    where: Condition | None
    within: Expr | None
    text: str
    span: Span


@dataclass(frozen=True)
class MissingRule:
    columns: tuple[Name, ...]
    where: Condition
    span: Span


@dataclass(frozen=True)
class Start:
    """The value holds numbers and params only."""

    target: Name | CellRef
    value: Expr
    span: Span


@dataclass(frozen=True)
class Integer:
    columns: tuple[Name, ...]
    text: str
    span: Span


@dataclass(frozen=True)
class Model:
    source: Source
    variables: tuple[Name, ...]
    factors: tuple[Name, ...]
    labels: tuple[Name, ...]
    params: Mapping[str, float]
    missing_codes: tuple[str, ...]
    missing_rules: tuple[MissingRule, ...]
    weights: Name | None
    split_by: tuple[Name, ...]
    method: Method
    starts: tuple[Start, ...]
    equations: tuple[Equation | TwoWay, ...]
    constraints: tuple[Constraint, ...]
    integers: tuple[Integer, ...]
