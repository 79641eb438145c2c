"""The weak priors that keep every estimate finite, and the parameters to start from.

A regression that stands alone gets none unless its likelihood has no maximum, so it agrees with other software. The
standard deviations are for standardised predictors and for 0/1 indicators, after Gelman and others (2008).
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
from scipy.special import ndtri

from emdsl.families.latent.cases import Cases
from emdsl.families.latent.likelihood import Prior
from emdsl.families.latent.model import Model
from emdsl.numerics.arrays import Floats, Mask

FLAT = 1e5
INTERCEPT_SD, SLOPE_SD, LEVEL_SD, LOG_GAP_SD = 3.0, 1.5, 1.0, 2.0
DEPENDENT_AMOUNT_SD = 100.0
LEAST_VARIANCE = 1e-8  # of a standardised amount; an exact identity among columns would drive it to zero
ROWS_PER_COEFFICIENT = 2  # a joint model with fewer is shrunk towards independent columns


def rows_seen(model: Model, cases: Cases) -> Floats:
    """(regressions,): in how many rows each one's response is observed, or known to lie in an interval."""
    first = cases.starts
    seen = (cases.exact | cases.bounded)[first] & (cases.regression[first] >= 0)
    return np.bincount(cases.regression[first][seen], minlength=len(model.regressions)).astype(float)


def is_joint(model: Model, index: int) -> bool:
    """Whether a regression shares its block with another column's, or involves another normal variable."""
    regression = model.regressions[index]
    columns = {model.window_of[other.variable] for other in model.regressions if other.block == regression.block}
    return len(columns) > 1 or bool(model.dependent[regression.variable])


def unseen_terms(model: Model, cases: Cases, index: int) -> Mask:
    """(predictors,): the covariates whose coefficients the rows with a response leave open, alone or together."""
    regression = model.regressions[index]
    is_covariate, variable = regression.predictors >= model.size, regression.variable
    seen = (cases.exact[:, variable] | cases.bounded[:, variable]) & (cases.regression[:, variable] == index)
    design = cases.known[np.ix_(seen, regression.predictors[is_covariate])]
    values, vectors = np.linalg.eigh(design.T @ design)
    unseen = np.zeros(len(is_covariate), dtype=bool)
    unseen[is_covariate] = (vectors[:, values <= 1e-11 * values.max(initial=0.0)] ** 2).sum(axis=1) > 1e-6
    return unseen


def choose_prior(model: Model, cases: Cases, shrunk: Collection[int], unseen: Mapping[int, Mask]) -> Prior:
    """`shrunk` lists the regressions that would otherwise have no maximum. `unseen` has joint amounts' open terms."""
    sd, mean = np.full(model.parameter_count, FLAT), np.zeros(model.parameter_count)
    seen, rows = rows_seen(model, cases), np.zeros(len(model.regressions))
    design, exact = cases.known[:, model.size :], cases.exact[cases.starts]
    is_level = np.append(np.zeros(model.size, dtype=bool), ((design == 0) | (design == 1)).all(axis=0))
    for index, regression in enumerate(model.regressions):
        span, joint = model.coefficients(index), is_joint(model, index)
        levels, few = is_level[regression.predictors], seen[index] < ROWS_PER_COEFFICIENT * len(regression.predictors)
        # Unless enough rows show the residual itself, unseen predictors can absorb it and its variance run to zero.
        variables = np.append(regression.predictors[regression.predictors < model.size], regression.variable)
        witnessed = np.count_nonzero(exact[:, variables].all(axis=1)) >= len(regression.predictors) + 3
        if index in shrunk or (joint and not regression.has_variance):
            sd[span] = np.where(levels, LEVEL_SD, SLOPE_SD)
        elif joint:
            automatic = np.isin([model.names[at] for at in regression.predictors], list(model.covariates.indicators))
            sd[span] = np.where(automatic, LEVEL_SD, DEPENDENT_AMOUNT_SD if witnessed else INTERCEPT_SD)
            # A level in which the response is never seen must not make its cells arbitrary.
            open_terms = regression.predictors[unseen[index]]
            sd[span][unseen[index]] = [_weak_sd(cases.known[:, term]) for term in open_terms]
        else:
            continue
        if few and joint:
            sd[span] = np.minimum(sd[span], len(regression.predictors) ** -0.5)
        sd[span][regression.predictors == model.size] = (
            DEPENDENT_AMOUNT_SD if regression.has_variance and witnessed else INTERCEPT_SD
        )
        if regression.has_variance and (few or index in shrunk or not witnessed):
            rows[index] = 2.0
        window = model.window_of[regression.variable]
        gaps = slice(*(model.starts[-1] + model.gap_starts[window : window + 2]))
        sd[gaps], mean[gaps] = LOG_GAP_SD, -0.5
    rows, seen = rows[model.has_variance], seen[model.has_variance]
    return Prior(mean, sd**-2.0, rows, 0.5 * rows + LEAST_VARIANCE * np.maximum(seen, 1.0))


def _weak_sd(covariate: Floats) -> float:
    """A number with two values is a level, however it is scaled."""
    values = np.unique(covariate)
    return LEVEL_SD / (values[1] - values[0]) if len(values) == 2 else SLOPE_SD


def starting_values(model: Model, cases: Cases) -> Floats:
    """No predictor matters yet, and every outcome has its observed share."""
    theta = np.zeros(model.parameter_count)
    first = cases.starts
    for index, regression in enumerate(model.regressions):
        if regression.has_variance:
            continue
        variable, window = regression.variable, model.window_of[regression.variable]
        rows = first[cases.bounded[first, variable] & (cases.regression[first, variable] == index)]
        capped, cut = np.isfinite(cases.high[rows, variable]), cases.high_cut[rows, variable]
        cuts = model.cut_points(window) if model.windows[window].ordered else [0]
        counts = np.array([np.count_nonzero(capped & (cut == point)) for point in cuts]) + 0.5
        points = ndtri(np.cumsum(counts) / (len(rows) + 0.5 * (len(cuts) + 1)))
        theta[model.coefficients(index)][regression.predictors == model.size] = -points[0]
        if len(points) > 1:
            theta[slice(*(model.starts[-1] + model.gap_starts[window : window + 2]))] = np.log(np.diff(points))
    return theta
