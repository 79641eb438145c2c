"""Estimates and draws of a system with rules: make its choices, presolve what they leave, and complete the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.mixture.cells import Completion, merged
from emdsl.families.mixture.choices import Choices, Draw
from emdsl.inference.estimates import CellEstimates
from emdsl.notices import listing
from emdsl.numerics.arrays import Floats, Ints
from emdsl.presolve.reduce import Infeasible, presolve
from emdsl.settings import Settings


def after_choices(choices: Choices, draw: Draw | None, settings: Settings) -> tuple[Floats, Ints, Completion]:
    """The values that the choices fix, (cells,), NaN elsewhere; those other cells; and their completion."""
    system = choices.made(draw, settings.clock)
    try:
        presolved = presolve(system, settings.clock)
    except Infeasible:
        lines = listing(map(str, np.unique(system.constraints.lines)))
        raise EstimationError(
            f"the levels and alternatives that were chosen for the missing cells leave no way to meet lines {lines}"
        ) from None
    values = np.where(system.cells.lower == system.cells.upper, system.cells.lower, presolved.values)
    rest, free = np.flatnonzero(np.isnan(values)), np.isnan(presolved.values)
    reduced = presolved.system.restrict(np.flatnonzero(np.isnan(values[free])), values[free])
    return values, rest, choices.completion.of_cells(reduced, rest)


def ruled_estimates(choices: Choices, level: float, settings: Settings) -> CellEstimates:
    """A cell that the choices fix could have turned out otherwise, so it keeps the error that it has without them."""
    values, rest, completion = after_choices(choices, None, settings)
    free, system = choices.completion.free_estimates(level, settings), choices.system
    given = completion.estimates(level, settings)
    choices.completion.notices = completion.notices
    estimates = merged(replace(free, value=values, mean=values, median=values), given, rest)
    probabilities = []
    for prior in free.probabilities:
        cells = system.columns[prior.column].cells
        cells = cells[np.searchsorted(system.cells.row[cells], prior.rows)]
        levels = np.array(system.kind(prior.column).values)
        probabilities.append(
            replace(prior, probabilities=choices.reweighted(prior.column, cells, levels, prior.probabilities))
        )
    return replace(estimates, probabilities=tuple(probabilities))
