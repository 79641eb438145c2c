"""The checked model: what the parser hands to the compiler. Everything is frozen and carries its source span."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Transform = Literal["identity", "log", "log1p", "sqrt", "logit"]
# The shipped methods. Others are found by entry point, so a model may name any.
Method = str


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
    """A quoted text, or the present value of the text-valued `param` that was written in its place."""

    value: str
    span: Span
    param: str | None = None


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


@dataclass(frozen=True)
class Indicator:
    """1 in the rows where the condition holds, else 0. It is always the whole argument of a `sum` or `mean`."""

    condition: Condition
    span: Span


@dataclass(frozen=True)
class Lag:
    """`lag(x)`, `lag(x, 2)`: a column's value `steps` places earlier in the same series."""

    column: Name
    steps: int
    span: Span


Expr = Number | Name | CellRef | Negate | Sum | Binary | Call | Aggregate | Indicator | Lag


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
    """One factor of a term: transform(column, `lag` places earlier) ^ power. A `factor` has no transform or power."""

    name: str
    transform: Transform
    power: float
    span: Span
    lag: int = 0

    @property
    def label(self) -> str:
        column = {0: self.name, 1: f"lag({self.name})"}.get(self.lag, f"lag({self.name}, {self.lag})")
        base = column if self.transform == "identity" else f"{self.transform}({column})"
        return base if self.power == 1 else f"{base}^{self.power:g}"


Term = tuple[Atom, ...]


@dataclass(frozen=True)
class RandomEffect:
    """`(1 + x | a:b)`: correlated effects for each combination of the levels of the factors in `group`.

    `(1 | a/b)` is already expanded into `(1 | a)` and `(1 | a:b)`.
    """

    group: tuple[Name, ...]
    terms: tuple[Term, ...]
    intercept: bool
    span: Span


@dataclass(frozen=True)
class Equation:
    """One response, a var or a factor. `.`, `*`, `-` and several left-hand names are expanded, and no term repeats."""

    response: Atom
    terms: tuple[Term, ...]
    intercept: bool
    where: Condition | None
    text: str
    span: Span
    random_effects: tuple[RandomEffect, ...] = ()


@dataclass(frozen=True)
class TwoWay:
    """`twoway a, b, c`; all columns have the same transform.

    With `series` it is the wide `series a .. c`: errors are correlated along the columns, in the order given.
    """

    columns: tuple[Atom, ...]
    where: Condition | None
    text: str
    span: Span
    series: bool = False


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
class EitherOr:
    """`a = 0 or 5 <= a <= 9`: in each row, all the relations of at least one alternative hold.

    They hold no aggregate and no single cell.
    """

    alternatives: tuple[tuple[Relation, ...], ...]
    where: Condition | None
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
class Code:
    """`code "-" = 0`, `code "*" = "1-9"`: a text that stands for a number (lower == upper) or for a range.

    An open end is infinite. With `strict`, as in "<5", the finite end is itself excluded.
    """

    text: str
    lower: float
    upper: float
    strict: bool
    span: Span

    @property
    def is_number(self) -> bool:
        return self.lower == self.upper


@dataclass(frozen=True)
class Ordered:
    """The levels from lowest to highest; with none, the column's numeric codes in their order."""

    column: Name
    levels: tuple[Number | Text, ...]
    span: Span


@dataclass(frozen=True)
class Skip:
    """`skip a where ...`: in these rows the columns, vars or factors, do not apply."""

    columns: tuple[Name, ...]
    where: Condition
    text: str
    span: Span


@dataclass(frozen=True)
class Series:
    """`series year, month by city`, for a long table. The time columns run from coarsest to finest."""

    time: tuple[Name, ...]
    by: tuple[Name, ...]
    text: str
    span: Span


@dataclass(frozen=True)
class Constant:
    """`constant size by school`: each column, a var or a factor, has one value in each group."""

    columns: tuple[Name, ...]
    by: tuple[Name, ...]
    text: str
    span: Span


@dataclass(frozen=True)
class Total:
    """`total y over area = "All"`. `parent` is given exactly when `nesting` is "parent"."""

    columns: tuple[Name, ...]
    over: Name
    root: Text
    nesting: Literal["flat", "prefix", "parent"]
    parent: Name | None
    where: Condition | None
    within: Expr | None
    text: str
    span: Span


@dataclass(frozen=True)
class ColumnRange:
    """`a .. b`: these columns and those between them, in the table's order."""

    first: Name
    last: Name
    span: Span


@dataclass(frozen=True)
class Model:
    """A checked model.

    `variables` holds the `ordered`, `date` and `censored` columns as well as those declared with `var`.
    While `ranges` is not empty, each range stands for its two ends alone, and the model must go through
    `resolve_ranges` before it is used. That empties `ranges`, and keeps the table's columns in `column_order`.
    """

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
    method_span: Span | None = None
    text_params: Mapping[str, str] = field(default_factory=dict)
    codes: tuple[Code, ...] = ()
    ordered: tuple[Ordered, ...] = ()
    dates: tuple[Name, ...] = ()
    censored: tuple[Name, ...] = ()
    either_or: tuple[EitherOr, ...] = ()
    skips: tuple[Skip, ...] = ()
    sample_weights: Name | None = None
    series: Series | None = None
    constants: tuple[Constant, ...] = ()
    key: tuple[Name, ...] = ()
    keep: Condition | None = None
    totals: tuple[Total, ...] = ()
    ranges: tuple[ColumnRange, ...] = ()
    column_order: tuple[str, ...] = ()
