"""What callers pass for a model and for data, as the objects that the stages take."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from emdsl.errors import StrictError, UsageError
from emdsl.notices import Notice
from emdsl.syntax import Model, load, parse, suggest

if TYPE_CHECKING:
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
    if method not in (None, "ancova", "em"):
        raise UsageError(f"--method must be ancova or em, not `{method}`")
    values = dict(model.params) | {name: _param(model, name, value) for name, value in (params or {}).items()}
    return replace(model, params=values, method=method or model.method)  # type: ignore[arg-type]


def _param(model: Model, name: str, value: Any) -> float:
    if name not in model.params:
        hint = suggest(name, list(model.params)) or f"declare it with `param {name} = ...`"
        raise UsageError(f"{model.source.name} has no param `{name}`; {hint}")
    try:
        if abs(float(value)) < float("inf"):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise UsageError(f"the param `{name}` must be a finite number, not `{value}`")


def as_data(model: Model, data: Any, read: ReadOptions | None = None) -> Data:
    from emdsl.compile.data import Data
    from emdsl.compile.names import column_names
    from emdsl.tables import open_table

    return Data(model, open_table(data, read, column_names(model)))


def refuse_warnings(warnings: Iterable[Notice], strict: bool) -> None:
    if strict and (lines := [f"[{warning.code}] {warning.message}" for warning in warnings]):
        raise StrictError("\n  ".join(["warnings are errors under --strict:", *lines]))
