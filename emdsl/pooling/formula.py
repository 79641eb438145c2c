"""The two kinds of formula that `pool` reads: a regression, and means, shares or totals by group."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from emdsl.errors import UsageError
from emdsl.pooling.imputations import NUMBER, require_columns
from emdsl.syntax import Model, ModelError, nodes, parse, quote_name
from emdsl.tables import Table

_QUOTED = r"`(?:[^`]|``)+`|\"[^\"]*\"|'[^']*'"
_NAME = re.compile(r"`((?:[^`]|``)+)`|\"[^\"]*\"|'[^']*'|([^\W\d]\w*)(?!\w|\s*\()|(?<![\w.])(\.)(?![\w.])")
_EXAMPLE = '"mean(income), share(sex) by region where age >= 18"'


@dataclass(frozen=True)
class Statistic:
    """Of a column, or of the indicator of a condition."""

    function: str  # mean, share or sum
    text: str  # of the argument
    column: str | None
    condition: nodes.Condition | None


@dataclass(frozen=True)
class Summaries:
    statistics: tuple[Statistic, ...]
    by: tuple[str, ...]
    where: nodes.Condition | None
    model: Model  # names every column that a condition or `by` reads, and is split by imputation


def _masked(text: str) -> str:
    """The text with whatever stands in quotes blotted out, so that positions in it are those of the text."""
    return re.sub(_QUOTED, lambda found: "_" * len(found[0]), text)


def _split(text: str, separator: str) -> list[str]:
    """Split where the pattern matches outside quotes and brackets."""
    masked, parts, start = _masked(text), [], 0
    for found in re.finditer(separator, masked):
        if masked.count("(", 0, found.start()) == masked.count(")", 0, found.start()):
            parts.append(text[start : found.start()].strip())
            start = found.end()
    return [*parts, text[start:].strip()]


def is_summary(formula: str) -> bool:
    return "~" not in _masked(formula) and re.match(r"\s*\w+\s*\(", formula) is not None


def regression_model(
    formula: str, table: Table, factors: Sequence[str], reserved: Collection[str]
) -> tuple[Model, str | None]:
    """The model, split by imputation, and the response's name if it is a category. `.` leaves out `reserved`.

    Such a response is replaced in the model by `.imp`, since only the terms of the equation are then wanted.
    """
    names: dict[str, None] = {}
    for quoted, plain, dot in _NAME.findall(_split(formula, r"\bwhere\b")[0] or formula):
        everything = [name for name in table.names if name not in (NUMBER, ".id", *reserved)]
        names |= dict.fromkeys(filter(None, everything if dot else [quoted.replace("``", "`") or plain]))
    if unused := [name for name in factors if name not in names]:
        raise UsageError(f"--factor names `{unused[0]}`, which is not in the formula")
    require_columns(table, names)
    categories = [name for name in names if name in factors or table.kind(name) in ("text", "date")]
    response = next(iter(names), None)
    lines = [formula.strip(), f"split by {quote_name(NUMBER)}"]
    lines += [f"{'factor' if name in categories and name != response else 'var'} {quote_name(name)}" for name in names]
    model = parse("\n".join(lines), "<formula>")
    if len(model.equations) != 1 or not isinstance(equation := model.equations[0], nodes.Equation):
        raise UsageError('the formula must be one regression with one response, such as "y ~ a + b"')
    atoms = [atom for term in equation.terms for atom in term]
    if equation.random_effects or any(atom.lag for atom in atoms):
        raise UsageError("`pool` fits no random effects or lags; --clusters NAME allows for rows that come in groups")
    if response not in categories:
        return model, None
    if (equation.response.transform, equation.response.power) != ("identity", 1):
        raise UsageError(f"`{response}` holds categories, so `{equation.response.label}` has no value")
    variables = tuple(replace(name, name=NUMBER) if name.name == response else name for name in model.variables)
    equation = replace(equation, response=replace(equation.response, name=NUMBER))
    return replace(model, variables=variables, equations=(equation,)), response


def summaries(formula: str, table: Table) -> Summaries:
    head, *conditions = _split(formula, r"\bwhere\b")
    listed, *groupings = _split(head, r"\bby\b")
    if len(conditions) == 1 and not groupings:  # the model language takes the two clauses in either order
        conditions[0], *groupings = _split(conditions[0], r"\bby\b")
    if len(conditions) > 1 or len(groupings) > 1:
        raise UsageError(f"a formula has one `by` and one `where` at most, as in {_EXAMPLE}")
    by = []
    for text in _split(groupings[0], ",") if groupings else ():
        if (name := _column(text)) is None:
            raise UsageError(f"`by` takes names of columns, not `{text}`, as in {_EXAMPLE}")
        by.append(name)

    model = _carrier(conditions[0] if conditions else None)
    statistics, equations = [], [*model.equations]
    for text in _split(listed, ","):
        call = re.fullmatch(r"(mean|share|sum|total)\s*\((.+)\)", text)
        column = _column(call[2].strip()) if call else None
        if call is None or not (column or re.search(r"[<>=]|\bin\b", _masked(call[2]))):
            raise UsageError(
                f"`{text}` is not the `mean`, `share` or `sum` of a column or of a condition, as in {_EXAMPLE}"
            )
        if column is None:
            equations += _carrier(call[2]).equations
        function = "sum" if call[1] == "total" else call[1]
        statistics.append(Statistic(function, call[2].strip(), column, None if column else equations[-1].where))
    require_columns(table, [*by, *(statistic.column for statistic in statistics)])
    grouped = [
        *by,
        *(statistic.column for statistic in statistics if statistic.function == "share" and statistic.column),
    ]
    factors = tuple(replace(model.variables[0], name=name) for name in grouped)
    model = replace(model, equations=tuple(equations), factors=factors, split_by=model.variables)
    return Summaries(tuple(statistics), tuple(dict.fromkeys(by)), equations[0].where, model)


def _column(text: str) -> str | None:
    found = re.fullmatch(r"`((?:[^`]|``)+)`|([^\W\d]\w*)", text)
    return None if found is None else found[2] or found[1].replace("``", "`")


def _carrier(condition: str | None) -> Model:
    """A model whose one equation has this `where`, which is how a condition alone is parsed."""
    name, where = quote_name(NUMBER), "" if condition is None else f" where {condition}"
    try:
        return parse(f"{name} ~ 1{where}\nvar {name}", "<formula>")
    except ModelError as error:
        raise UsageError(f"in the condition `{condition}`: {error.diagnostics[0].message}") from None
