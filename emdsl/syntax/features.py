"""The capabilities that a model asks for and that a method may lack."""

from __future__ import annotations

from collections.abc import Iterator

from emdsl.syntax.nodes import Aggregate, CellRef, Indicator, Lag, Model, Name, Span, TwoWay
from emdsl.syntax.traversal import expressions_of, walk

# Each phrase completes a sentence such as "method ancova cannot use ...".
PHRASES = {
    "code": "a `code` that stands for a number",
    "code range": "a `code` that stands for a range",
    "ordered": "an `ordered` column",
    "date": "a `date` column",
    "censored": "a `censored` column",
    "factor response": "a factor as a response",
    "hidden factor": "`missing ... where` on a factor",
    "either-or": "an either-or rule",
    "category total": "a total over categories",
    "skip": "`skip`",
    "sample weights": "`sample weights`",
    "series": "`series`",
    "wide series": "a `series` across columns",
    "lag": "`lag`",
    "random effects": "random effects",
    "constant": "`constant ... by`",
    "key": "`key`",
    "keep": "`keep`",
    "total over": "`total ... over`",
}


def features(model: Model) -> dict[str, Span]:
    """The first use of each capability, by its name in PHRASES, in the order of the model's text.

    What only the data can show is not here: a factor with holes among the terms, or a condition on a column with holes.
    """
    uses = [*_in_statements(model), *_in_equations(model), *_in_expressions(model)]
    first: dict[str, Span] = {}
    for feature, span in sorted(uses, key=lambda use: (use[1].line, use[1].column)):
        first.setdefault(feature, span)
    return first


def _in_statements(model: Model) -> Iterator[tuple[str, Span]]:
    factors = {factor.name for factor in model.factors}
    uses = {
        "code": [code for code in model.codes if code.is_number],
        "code range": [code for code in model.codes if not code.is_number],
        "ordered": model.ordered,
        "date": model.dates,
        "censored": model.censored,
        "hidden factor": [name for rule in model.missing_rules for name in rule.columns if name.name in factors],
        "either-or": model.either_or,
        "skip": model.skips,
        "sample weights": [model.sample_weights],
        "series": [model.series],
        "constant": model.constants,
        "key": model.key,
        "keep": [model.keep],
        "total over": model.totals,
    }
    for feature, found in uses.items():
        yield from ((feature, node.span) for node in found if node is not None)  # type: ignore[attr-defined]


def _in_equations(model: Model) -> Iterator[tuple[str, Span]]:
    factors = {factor.name for factor in model.factors}
    for equation in model.equations:
        if isinstance(equation, TwoWay):
            if equation.series:
                yield "wide series", equation.span
            continue
        if equation.response.name in factors:
            yield "factor response", equation.response.span
        yield from (("random effects", effect.span) for effect in equation.random_effects)
        for terms in (equation.terms, *(effect.terms for effect in equation.random_effects)):
            yield from (("lag", atom.span) for term in terms for atom in term if atom.lag)


def _in_expressions(model: Model) -> Iterator[tuple[str, Span]]:
    for root in expressions_of(model):
        for node in walk(root):
            if isinstance(node, Lag):
                yield "lag", node.span
            elif isinstance(node, Indicator):
                yield "category total", node.span

    # In `sum(w where sex == "F") = women` no var is added up: what is restricted is the column that chooses the rows.
    variables = {variable.name for variable in model.variables}
    for relation in (relation for constraint in model.constraints for relation in constraint.relations):
        inside = [node for side in (relation.left, relation.right) for node in walk(side, filters=False)]
        filtered = [node for node in inside if isinstance(node, Aggregate) and node.where]
        if filtered and not any(isinstance(node, Name | CellRef) and node.name in variables for node in inside):
            yield "category total", filtered[0].span
