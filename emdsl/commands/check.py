"""`emdsl.check`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from emdsl.commands.inputs import ModelLike, as_data, as_model, refuse_warnings
from emdsl.notices import Notice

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
    """Raise any error that can be found without fitting, and return the warnings."""
    model = as_model(model, method, params)
    if data is None:
        return []
    from emdsl.families.least_squares.fit import check_something_is_observed
    from emdsl.families.normal.structure import is_single_regression, read_structure
    from emdsl.pipeline.finishing import check_whole_numbers
    from emdsl.pipeline.plan import make_plans
    from emdsl.pipeline.run import reading_notices

    source = as_data(model, data, read)
    plans = make_plans(source)
    warnings = reading_notices(source)
    for plan in plans:
        warnings += plan.located(plan.notices)
        check_whole_numbers(plan)
        for part in plan.parts:
            check_something_is_observed(part)
            if model.method == "em" and not is_single_regression(part):
                read_structure(part)
    refuse_warnings(warnings, strict)
    return warnings
