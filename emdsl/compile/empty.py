"""Variables with no value at all, which are left out so that the other columns can still be filled."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from emdsl.compile.data import Data
from emdsl.compile.names import names_in, spans_rows
from emdsl.syntax import nodes


def empty_columns(data: Data) -> tuple[str, ...]:
    """Those that nothing in the model can give a value either. () if leaving them out would leave no equation."""
    model = data.model
    empty = {name for name in data.variables if np.isnan(data.numbers(name)[0]) and np.isnan(data.numbers(name)).all()}
    empty = {name for name in empty if (limits := data.limits(name)) is None or not limits.censored.any()}
    if not empty:
        return ()
    for constraint in model.constraints:
        for relation in constraint.relations:
            names = {use.name for use in names_in(relation.left, relation.right)} - set(model.params)
            is_range = relation.operator != "=" and constraint.where is None and names <= set(data.variables)
            if not is_range or spans_rows(relation.left, relation.right):
                empty -= names
    conditions = [
        statement.where for statement in (*model.equations, *model.constraints, *model.either_or, *model.skips)
    ]
    empty -= {use.name for use in names_in(*conditions)}
    empty -= {name.name for total in model.totals for name in total.columns}
    empty -= {name.name for constant in model.constants for name in constant.columns}
    empty -= {
        atom.name for equation in model.equations if isinstance(equation, nodes.TwoWay) for atom in equation.columns
    }
    return tuple(name for name in data.variables if name in empty) if without_columns(model, empty).equations else ()


def without_columns(model: nodes.Model, names: Collection[str]) -> nodes.Model:
    if not names:
        return model

    def kept(columns: tuple[nodes.Name, ...]) -> tuple[nodes.Name, ...]:
        return tuple(column for column in columns if column.name not in names)

    def is_free(relation: nodes.Relation) -> bool:
        return not any(use.name in names for use in names_in(relation.left, relation.right))

    equations = [
        equation
        if isinstance(equation, nodes.TwoWay)
        else replace(
            equation, terms=tuple(term for term in equation.terms if all(atom.name not in names for atom in term))
        )
        for equation in model.equations
        if isinstance(equation, nodes.TwoWay) or equation.response.name not in names
    ]
    constraints = (
        replace(constraint, relations=tuple(filter(is_free, constraint.relations))) for constraint in model.constraints
    )
    return replace(
        model,
        variables=kept(model.variables),
        factors=kept(model.factors),
        dates=kept(model.dates),
        censored=kept(model.censored),
        ordered=tuple(scale for scale in model.ordered if scale.column.name not in names),
        equations=tuple(equations),
        constraints=tuple(constraint for constraint in constraints if constraint.relations),
        either_or=tuple(rule for rule in model.either_or if all(all(map(is_free, one)) for one in rule.alternatives)),
        integers=tuple(replace(whole, columns=kept(whole.columns)) for whole in model.integers if kept(whole.columns)),
        skips=tuple(replace(skip, columns=kept(skip.columns)) for skip in model.skips if kept(skip.columns)),
        starts=tuple(start for start in model.starts if start.target.name not in names),
    )
