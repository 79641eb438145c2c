"""Every error that emdsl raises, each with the exit status of the command line."""

from __future__ import annotations

import importlib
from types import ModuleType


class EmdslError(Exception):
    """Base of all errors. The message names the cause and the place."""

    exit_status = 2


class UsageError(EmdslError):
    """A bad call: an unknown option value, a missing extra, a file that may not be overwritten."""


class DataError(EmdslError):
    """A data file or frame that cannot be read, written or used as the model asks."""


class ConflictError(EmdslError):
    """No values meet all the constraints. `lines` is a minimal set of model lines at fault."""

    exit_status = 3

    def __init__(self, message: str, lines: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.lines = lines


class EstimationError(EmdslError):
    """No estimate: too little data, no convergence or a run-away fit."""

    exit_status = 4


class TimeLimitError(EstimationError):
    """The time limit passed before there was a result."""


class StrictError(EmdslError):
    """A warning, where the caller asked for warnings to be errors."""

    exit_status = 5


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f'{purpose} needs {module.partition(".")[0]}. Install it with: pip install "emdsl[{extra}]"'
        ) from error
