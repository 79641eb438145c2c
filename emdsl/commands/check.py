"""`emdsl.check`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from emdsl.commands.inputs import ModelLike, as_data, as_model, refuse_warnings
from emdsl.notices import Notice
from emdsl.settings import Settings

if TYPE_CHECKING:
    from emdsl.tables import ReadOptions


def check(
    model: ModelLike,
    data: Any = None,
    *,
    method: str | None = None,
    params: Mapping[str, float] | None = None,
    strict: bool = False,
    read: ReadOptions | None = None,
) -> list[Notice]:
    """Raise any error that can be found without fitting, and return the warnings.

    Args:
        model: A path, a text of several lines, or the result of `parse` or `load`.
        data: The table to check it against. Without one, only the model is checked.
        method: Overrides the model's `method` line.
        params: New values for the model's `param` lines.
        strict: Raise StrictError on any warning.
        read: How to read a file, where the guesses are wrong.
    """
    model = as_model(model, method, params)
    if data is None:
        return []
    from emdsl.pipeline.run import run_checks

    warnings = run_checks(as_data(model, data, read), Settings(model.method))
    refuse_warnings(warnings, strict)
    return warnings
