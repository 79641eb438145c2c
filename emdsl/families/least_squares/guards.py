"""Warnings for least squares with missing predictors, which is not maximum likelihood and can be far from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.families.least_squares.fit import LeastSquaresFit
from emdsl.families.normal.cells import complete
from emdsl.families.normal.fit import maximum_of
from emdsl.families.normal.structure import NotNormal
from emdsl.family import load_family
from emdsl.inference.estimates import Regression
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice, number
from emdsl.optimise.least_squares import direct_first
from emdsl.settings import Settings

TYPICAL_GAP = 0.25  # root mean square, in each column's standard deviations
LARGEST_GAP = 1.0


def compare_with_em(fit: LeastSquaresFit, regressions: Sequence[Regression], settings: Settings) -> list[Notice]:
    cells = fit.conditional(fit.system, settings).estimates(settings.level)
    try:
        # From the fit's own cells, so that of several maxima it is compared with the nearest.
        system = replace(fit.system, cells=replace(fit.system.cells, start=cells.value))
        load_family("em.normal").check(system)
        maximum = maximum_of(system, settings.clock)
        likely = direct_first(
            partial(complete, maximum.step, maximum.constraints), replace(settings, backend="auto")
        ).spread.value
    except TimeLimitError:
        raise
    except (NotNormal, EstimationError):
        return []  # there is no maximum-likelihood fit to compare with
    frame, links = maximum.normal.frame, fit.system.cells.link
    compared = frame.has_equation & ~cells.undetermined
    gaps = np.abs(to_working(links, cells.value) - to_working(links, likely)) / frame.spread[frame.cell_variable]
    gaps = np.where(compared, gaps, 0.0)
    typical = float(np.sqrt(gaps @ gaps / max(compared.sum(), 1)))
    if typical <= TYPICAL_GAP and gaps.max() <= LARGEST_GAP:
        return []
    cell = int(np.argmax(gaps))
    message = (
        f"these imputations lie {typical:.2f} standard deviations from the maximum-likelihood ones on average "
        f"({fit.system.cell_name(cell)} is {number(cells.value[cell], 4)} against {number(likely[cell], 4)}). "
        "For those, add the line `method em`"
    )
    return [Notice("differs_from_em", message)]
