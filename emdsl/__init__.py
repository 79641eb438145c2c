"""Impute missing table cells under bounds, row rules and known totals.

Names load on first use, so that importing emdsl loads no numerical library.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from emdsl.errors import ConflictError, DataError, EmdslError, EstimationError, StrictError, TimeLimitError, UsageError

if TYPE_CHECKING:
    from emdsl.commands.apply import apply
    from emdsl.commands.backends import backends
    from emdsl.commands.check import check
    from emdsl.commands.draw import Draws, draw
    from emdsl.commands.examples import examples
    from emdsl.commands.explain import explain
    from emdsl.commands.init import init
    from emdsl.commands.pool import pool
    from emdsl.commands.solve import solve
    from emdsl.commands.validate import validate
    from emdsl.output.result import Result
    from emdsl.syntax import Model, ModelError, load, parse
    from emdsl.tables.options import ReadOptions

__version__ = "0.1.0"

__all__ = [
    "ConflictError",
    "DataError",
    "Draws",
    "EmdslError",
    "EstimationError",
    "Model",
    "ModelError",
    "ReadOptions",
    "Result",
    "StrictError",
    "TimeLimitError",
    "UsageError",
    "apply",
    "backends",
    "check",
    "draw",
    "examples",
    "explain",
    "init",
    "load",
    "parse",
    "pool",
    "solve",
    "validate",
]

_HOMES = {
    "Draws": "commands.draw",
    "Result": "output.result",
    "ReadOptions": "tables.options",
    **dict.fromkeys(("Model", "ModelError", "load", "parse"), "syntax"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"emdsl.{_HOMES.get(name, f'commands.{name}')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
