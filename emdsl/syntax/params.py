"""Giving new values to a model's text params."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from emdsl.errors import UsageError
from emdsl.syntax.diagnostics import Diagnostic, ModelError
from emdsl.syntax.names import cite
from emdsl.syntax.nodes import Compare, InSet, Lag, Model, Name, Span, Text
from emdsl.syntax.traversal import expressions_of, walk


def with_text_params(model: Model, values: Mapping[str, str]) -> Model:
    """The model with these values in `text_params`, and in each Text that stands for one of them."""
    for name in values:
        if name not in model.text_params:
            raise UsageError(f"{model.source.name} has no text param `{name}`")
    changed = {name: value for name, value in values.items() if value != model.text_params[name]}
    if not changed:
        return model
    model = dataclasses.replace(_substituted(model, changed), text_params={**model.text_params, **changed})
    _check_levels(model)
    return model


def _substituted(node: Any, values: Mapping[str, str]) -> Any:
    if isinstance(node, Text) and node.param is not None and node.param in values:
        return dataclasses.replace(node, value=values[node.param])
    if isinstance(node, tuple):
        return tuple(_substituted(item, values) for item in node)
    if not dataclasses.is_dataclass(node) or isinstance(node, (Name, Span, type)):
        return node
    fields = {field.name: _substituted(getattr(node, field.name), values) for field in dataclasses.fields(node)}
    return dataclasses.replace(node, **fields)


def _check_levels(model: Model) -> None:
    """A param that is compared with an ordered column must still be one of its levels."""
    levels = {column.column.name: {str(level.value).strip() for level in column.levels} for column in model.ordered}
    for test in (node for root in expressions_of(model) for node in walk(root) if isinstance(node, Compare | InSet)):
        sides = (test.left, test.right) if isinstance(test, Compare) else (test.operand, *test.options)
        columns = [side.column if isinstance(side, Lag) else side for side in sides]
        for name in (column.name for column in columns if isinstance(column, Name) and column.name in levels):
            for text in sides:
                if isinstance(text, Text) and text.param and text.value.strip() not in (*levels[name], ""):
                    message = f'the param {cite(text.param)} is "{text.value}", which is not a level of {cite(name)}'
                    raise ModelError(model.source, [Diagnostic(message, text.span)])
