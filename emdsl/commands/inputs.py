"""What callers pass for a model and for data, as the objects that the stages take."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from emdsl.errors import StrictError, UsageError
from emdsl.family import families_of, methods, methods_with
from emdsl.notices import Notice, listing
from emdsl.syntax import Diagnostic, Model, ModelError, load, parse, resolve_ranges, suggest, with_text_params
from emdsl.syntax.features import PHRASES, features

if TYPE_CHECKING:
    from emdsl.compile.coding import Reading
    from emdsl.compile.data import Data
    from emdsl.tables import ReadOptions

ModelLike = Model | str | os.PathLike[str]


def as_model(model: ModelLike, method: str | None = None, params: Mapping[str, Any] | None = None) -> Model:
    """A string of several lines is a model's text; any other is a path."""
    if isinstance(model, str) and "\n" in model:
        model = parse(model)
    elif isinstance(model, str | os.PathLike):
        model = load(model)
    elif not isinstance(model, Model):
        raise UsageError(f"a model is a path, a text or the result of emdsl.parse, not a {type(model).__name__}")
    params = dict(params or {})
    model = with_text_params(model, {name: str(params.pop(name)) for name in model.text_params if name in params})
    values = dict(model.params) | {name: _param(model, name, value) for name, value in params.items()}
    if method is None and model.method_span is not None and model.method not in methods():
        hint = f"the installed methods are {listing(methods())}"
        raise ModelError(model.source, [Diagnostic(f"there is no method `{model.method}`", model.method_span, hint)])
    return _with_accepted_features(replace(model, params=values, method=method or model.method))


def _with_accepted_features(model: Model) -> Model:
    """Refuse each statement that no family of the model's method can fit, and name the methods that can."""
    accepted = frozenset().union(*(family.features for family in families_of(model.method)))
    faults = []
    for feature, span in features(model).items():
        if feature not in accepted:
            others = " or ".join(f"`method {method}`" for method in methods_with(feature))
            hint = f"write {others}" if others else "no installed method can"
            faults.append(Diagnostic(f"`method {model.method}` cannot use {PHRASES[feature]}", span, hint))
    if faults:
        raise ModelError(model.source, faults)
    return model


def with_columns(model: Model, names: Sequence[str]) -> Model:
    """The model with each range of columns written out."""
    return _with_accepted_features(resolve_ranges(model, names)) if model.ranges else model


def _param(model: Model, name: str, value: Any) -> float:
    if name not in model.params:
        hint = suggest(name, [*model.params, *model.text_params]) or f"declare it with `param {name} = ...`"
        raise UsageError(f"{model.source.name} has no param `{name}`; {hint}")
    try:
        if abs(float(value)) < float("inf"):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise UsageError(f"the param `{name}` must be a finite number, not `{value}`")


def as_data(model: Model, data: Any, read: ReadOptions | None = None, saved: Reading | None = None) -> Data:
    from emdsl.compile.coding import read_data
    from emdsl.compile.names import column_names
    from emdsl.tables import open_table

    table = open_table(data, read, column_names(model))
    return read_data(with_columns(model, table.names), table, saved)


def refuse_warnings(warnings: Iterable[Notice], strict: bool) -> None:
    if strict and (lines := [f"[{warning.code}] {warning.message}" for warning in warnings]):
        raise StrictError("\n  ".join(["warnings are errors under --strict:", *lines]))
