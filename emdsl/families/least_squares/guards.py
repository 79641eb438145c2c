"""Equations (6) and (9) treat missing predictors as parameters. That is not maximum likelihood, and can be far off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.families.least_squares.checks import incomplete_predictors
from emdsl.families.least_squares.fit import LeastSquaresFit
from emdsl.families.normal import summary
from emdsl.families.normal.cells import complete
from emdsl.families.normal.fit import maximum_of
from emdsl.families.normal.iterate import Maximum
from emdsl.families.normal.structure import NotNormal, read_structure
from emdsl.families.normal.support import check_support
from emdsl.inference.estimates import CellEstimates, Regression
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice, number
from emdsl.optimise.least_squares import direct_first
from emdsl.settings import Settings

TYPICAL_GAP = 0.25  # root mean square over the cells, in residual standard deviations
LARGEST_GAP = 1.0  # for any one cell
COEFFICIENT_GAP = 1.0  # standard errors; at this bias a 95% interval covers 83%


def compare_with_em(fit: LeastSquaresFit, regressions: Sequence[Regression], settings: Settings) -> list[Notice]:
    settings = replace(settings, backend="auto", point="median")
    cells = fit.conditional(fit.system, settings).estimates(settings.level)
    try:
        # From the fit's own cells, so that of several maxima it is compared with the nearest.
        system = replace(fit.system, cells=replace(fit.system.cells, start=cells.value))
        check_support(system, read_structure(system))
        maximum = maximum_of(system, settings.clock)
        findings = [_cell_gap(cells, maximum, settings), _coefficient_gap(regressions, maximum)]
    except TimeLimitError:
        raise
    except (NotNormal, EstimationError):
        line, name = incomplete_predictors(fit.system)[0]
        message = (
            f"line {line}: least squares picks the missing cells of the predictor `{name}` to suit the fit, which can "
            "bias the coefficients and narrow the intervals. `method em` cannot fit this model, so the size of that "
            "bias is unknown. `emdsl validate` measures the error on hidden cells"
        )
        return [Notice("not_compared", message)]
    if not any(findings):
        return []
    message = f"{'; '.join(filter(None, findings))}. For maximum likelihood, add the line `method em`"
    return [Notice("differs_from_em", message)]


def _cell_gap(cells: CellEstimates, maximum: Maximum, settings: Settings) -> str | None:
    frame, step = maximum.normal.frame, maximum.step
    likely = direct_first(partial(complete, step, maximum.constraints), settings).spread.value
    links, deviations = frame.system.cells.link, np.sqrt(step.free_covariance.diagonal()) * frame.cell_spread
    compared = frame.has_equation & ~cells.undetermined
    with np.errstate(all="ignore"):
        gaps = np.where(compared, np.abs(to_working(links, cells.value) - to_working(links, likely)) / deviations, 0.0)
    typical = float(np.sqrt(gaps @ gaps / max(compared.sum(), 1)))
    if typical <= TYPICAL_GAP and gaps.max() <= LARGEST_GAP:
        return None
    cell = int(np.argmax(gaps))
    return (
        f"these imputations lie {typical:.2f} residual standard deviations from the maximum-likelihood ones on average "
        f"({frame.system.cell_name(cell)} is {number(cells.value[cell], 4)} against {number(likely[cell], 4)})"
    )


def _coefficient_gap(regressions: Sequence[Regression], maximum: Maximum) -> str | None:
    likely = summary.named_coefficients(maximum.normal, maximum.step.theta)
    gaps = [
        (abs(estimate - likely[key]) / se, key, estimate)
        for regression in regressions
        for (key, estimate), se in zip(regression.by_name().items(), regression.se, strict=True)
        if key in likely and se > 1e-8 * abs(estimate)
    ]
    if not gaps or (worst := max(gaps))[0] <= COEFFICIENT_GAP:
        return None
    gap, key, estimate = worst
    return (
        f"the coefficient of {key[2]} on {key[1]} is {number(estimate, 4)}, which is {gap:,.1f} standard errors from "
        f"the maximum-likelihood {number(likely[key], 4)}"
    )
