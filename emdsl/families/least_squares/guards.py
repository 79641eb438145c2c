"""Warnings for least squares with missing predictors, which is not maximum likelihood and can be far from it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.families.least_squares.fit import quickly
from emdsl.families.normal.completion import complete
from emdsl.families.normal.fit import maximum_of
from emdsl.families.normal.structure import NotNormal
from emdsl.inference.estimates import PartFit
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice, listing, number
from emdsl.settings import Settings

TYPICAL_GAP = 0.25  # root mean square, in each column's standard deviations
LARGEST_GAP = 1.0


def missing_predictor_notices(fit: PartFit, settings: Settings) -> list[Notice]:
    system = fit.system
    responses = {equation.response.column for equation in system.equations}
    incomplete = [
        (equation.line, piece.column)
        for equation in system.equations
        for piece in equation.predictors
        if system.has_unknown(equation, (piece,))
    ]
    notices = []
    if orphans := [(line, name) for line, name in incomplete if name not in responses]:
        names = listing(dict.fromkeys(f"`{name}`" for _, name in orphans))
        message = (
            f"line {orphans[0][0]}: no equation explains the incomplete predictor {names}, so its cells are read "
            "backwards off the regression and vary too much. Name it on the left too, or add the line `method em`"
        )
        notices.append(Notice("no_equation", message))
    return notices + (_compare_with_em(fit, settings) if incomplete else [])


def _compare_with_em(fit: PartFit, settings: Settings) -> list[Notice]:
    try:
        # From the fit's own cells, so that of several maxima it is compared with the nearest.
        maximum = maximum_of(
            replace(fit.system, cells=replace(fit.system.cells, start=fit.cells.value)), settings.clock
        )
        likely = quickly(
            partial(complete, maximum.step, maximum.constraints), replace(settings, backend="auto")
        ).spread.value
    except TimeLimitError:
        raise
    except (NotNormal, EstimationError):
        return []  # there is no maximum-likelihood fit to compare with
    frame, links = maximum.chain.frame, fit.system.cells.link
    compared = frame.has_equation & ~fit.cells.undetermined
    gaps = np.abs(to_working(links, fit.cells.value) - to_working(links, likely)) / frame.spread[frame.cell_variable]
    gaps = np.where(compared, gaps, 0.0)
    typical = float(np.sqrt(gaps @ gaps / max(compared.sum(), 1)))
    if typical <= TYPICAL_GAP and gaps.max() <= LARGEST_GAP:
        return []
    cell = int(np.argmax(gaps))
    message = (
        f"these imputations lie {typical:.2f} standard deviations from the maximum-likelihood ones on average "
        f"({fit.system.cell_name(cell)} is {number(fit.cells.value[cell], 4)} against {number(likely[cell], 4)}). "
        "For those, add the line `method em`"
    )
    return [Notice("differs_from_em", message)]
