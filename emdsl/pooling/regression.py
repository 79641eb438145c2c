"""One regression on each imputation, pooled."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.compile.bind import bind
from emdsl.compile.data import Data
from emdsl.compile.design import Design, moments
from emdsl.errors import DataError, EstimationError
from emdsl.ir.system import Column, Piece
from emdsl.notices import Notice, count, listing, number
from emdsl.numerics.arrays import Floats, Ints, Sparse
from emdsl.pooling.glm import Glm, GlmFit, fit_glm
from emdsl.pooling.imputations import (
    NUMBER,
    complete_categories,
    complete_numbers,
    require_values,
    selected_rows,
    subset,
)
from emdsl.pooling.rubin import rubin
from emdsl.pooling.survey import DesignColumns, SurveyDesign

MOST_DISPERSION = 1.5


@dataclass(frozen=True)
class Regression:
    formula: str
    family: str
    category: str | None  # the response, if it holds categories
    exposure: str | None
    survey: DesignColumns
    design_based: bool


@dataclass(frozen=True)
class PooledRegression:
    terms: tuple[str, ...]
    columns: dict[str, Floats]  # each (terms,)
    event: str | None  # the level of a two-level response that counts as 1
    warnings: list[Notice]


@dataclass(frozen=True)
class _Problem:
    """The regression on one imputation. Coefficients in the data's units are `to_raw` times those of `glm`."""

    glm: Glm
    terms: tuple[str, ...]
    to_raw: Sparse  # (terms, terms)
    survey: SurveyDesign
    rows: Ints  # of the survey, one for each row of `glm`
    event: str | None


@dataclass(frozen=True)
class _Analysis:
    terms: tuple[str, ...]
    estimates: Floats  # (terms,)
    variances: Floats  # (terms,); NaN for an aliased term
    df: int
    dispersion: float  # Pearson's chi-square over the residual degrees of freedom
    is_binary: bool
    event: str | None


def pool_regression(regression: Regression, tables: list[Data], level: float) -> PooledRegression:
    warnings = []
    analyses = [analysis for data in tables if (analysis := _analyse(regression, data, penalised=False))]
    if separated := len(tables) - len(analyses):
        # Every imputation takes the same estimator, or their difference would count as missing information.
        analyses = [analysis for data in tables if (analysis := _analyse(regression, data, penalised=True))]
        if len(analyses) < len(tables):
            raise EstimationError(f"the {regression.family} regression `{regression.formula}` did not converge")
        message = (
            f"in {separated} of {len(tables)} imputations the terms predict some responses perfectly, so maximum "
            "likelihood is infinite. Every fit has Firth's penalty instead; merging rare levels may avoid that"
        )
        warnings.append(Notice("separation", message))
    terms, event = analyses[0].terms, analyses[0].event
    if any((analysis.terms, analysis.event) != (terms, event) for analysis in analyses):
        raise DataError(
            "the imputations do not all hold the same factor levels, so their coefficients cannot be pooled"
        )
    estimates, variances = (
        np.array([analysis.estimates for analysis in analyses]),
        np.array([analysis.variances for analysis in analyses]),
    )
    if (aliased := np.isnan(variances).any(axis=0)).any():
        estimates[:, aliased] = np.nan
        names = listing(f"`{term}`" for term, lost in zip(terms, aliased, strict=True) if lost)
        warnings.append(Notice("not_unique", f"the data cannot tell the effects of {names} apart"))
    df = min(analysis.df for analysis in analyses)
    columns = rubin(estimates, variances, df, level)
    if regression.family != "linear":
        with np.errstate(over="ignore"):
            for name, source in (("ratio", "estimate"), ("ratio_lower", "lower"), ("ratio_upper", "upper")):
                columns[name] = np.exp(columns[source])
    return PooledRegression(terms, columns, event, warnings + _advice(regression, analyses, df))


def _advice(regression: Regression, analyses: list[_Analysis], df: int) -> list[Notice]:
    if regression.family == "linear" and all(analysis.is_binary for analysis in analyses):
        message = (
            "the response is always 0 or 1, so this is a linear probability model. "
            "For a logistic regression, add --family logistic"
        )
        return [Notice("binary_response", message)]
    if regression.family == "poisson" and not regression.design_based:
        dispersion = float(np.mean([analysis.dispersion for analysis in analyses]))
        # Under the Poisson model its standard error is about sqrt(2 / df).
        if dispersion > max(MOST_DISPERSION, 1 + 3 * np.sqrt(2 / df)):
            message = (
                f"the counts vary {number(dispersion, 3)} times as much as a Poisson model allows, "
                "so the standard errors are too small; add --robust"
            )
            return [Notice("overdispersed", message)]
    return []


def _analyse(regression: Regression, data: Data, penalised: bool) -> _Analysis | None:
    problem = _problem(regression, data)
    glm, to_raw = problem.glm, problem.to_raw
    if (fit := fit_glm(glm, penalised)) is None:
        return None
    rank = len(problem.terms) - fit.information.nullity
    df = residual_df = len(problem.rows) - rank
    if regression.design_based:
        clusters, strata = problem.survey.counts(problem.rows, np.zeros(len(problem.rows), dtype=int), 1)
        df = int(clusters[0] - strata[0]) + 1 - rank
    if df <= 0:
        raise EstimationError(
            f"`{regression.formula}` has {count(len(problem.terms), 'coefficient')}, which leaves no degrees of freedom"
        )
    dispersion = float(glm.weights @ (fit.residuals**2 / np.maximum(fit.variance, 1e-300))) / residual_df
    if regression.design_based:
        variances = _sandwich(problem, fit)
    else:
        variances = fit.information.forms(to_raw) * (dispersion if glm.family == "linear" else 1.0)
    variances[fit.information.undetermined(to_raw)] = np.nan
    is_binary = set(np.unique(glm.response)) == {0.0, 1.0}
    return _Analysis(problem.terms, to_raw @ fit.coefficients, variances, df, dispersion, is_binary, problem.event)


def _sandwich(problem: _Problem, fit: GlmFit) -> Floats:
    """(terms,): the design-based variances of the coefficients (Binder, 1983)."""
    scores, domain = problem.glm.weights * fit.residuals, np.zeros(len(problem.rows), dtype=int)
    variances = []
    for contrast in fit.information.solve(problem.to_raw.T.toarray()).T:
        influence = scores * (problem.glm.design @ contrast)
        variances.append(problem.survey.variances(problem.rows, influence, domain, 1)[0])
    return np.array(variances)


def _problem(regression: Regression, whole: Data) -> _Problem:
    survey = SurveyDesign.read(whole, regression.survey)
    rows = selected_rows(whole, whole.model.equations[0].where, survey.weights)
    data = subset(whole, rows)
    for name in data.variables:
        complete_numbers(data, name)
    for name in data.factors:
        complete_categories(data, name)
    system = bind(data)[0]
    (equation,) = system.equations
    values = equation.response.of(system.columns[equation.response.column].values)
    response, event = _response(regression, data, equation.response.label, values)

    # With a response of zeros, `Design` centres and scales the terms alone.
    zeros = {**system.columns, NUMBER: Column.complete(np.zeros(len(data)))}
    design = Design(replace(system, columns=zeros), replace(equation, response=Piece(NUMBER)))
    design.open_rows = np.arange(len(data))  # every row is wanted as it is, and none folded into cross-products
    offset = np.zeros(len(data))
    if regression.exposure is not None:
        exposure = complete_numbers(data, regression.exposure)
        require_values(data, regression.exposure, exposure, exposure > 0, "an exposure must be positive")
        offset = np.log(exposure)
    weights = survey.weights[rows] / survey.weights[rows].mean()
    glm = Glm(regression.family, design.open_part(slice(None))[1], response, weights, offset)
    return _Problem(glm, equation.names, design.to_raw, survey, rows, event)


def _response(regression: Regression, data: Data, label: str, values: Floats) -> tuple[Floats, str | None]:
    """The response, (rows,), and for categories the level that counts as 1."""
    if (name := regression.category) is not None:
        codes, levels = complete_categories(data, name)
        present = np.unique(codes)
        if len(present) != 2 or regression.family != "logistic":
            hint = "add --family logistic" if len(present) == 2 else f'"share({name})" pools their shares'
            raise DataError(
                f"the response `{name}` holds {count(len(present), 'level')} in imputation {data.group[NUMBER]}, "
                f"which a {regression.family} regression cannot fit; {hint}"
            )
        return (codes == present[1]).astype(float), f"{name} {levels[present[1]]}"
    if regression.family == "logistic":
        rule = (
            f"a logistic response is 0 or 1. If it was imputed, draw it with `integer {label}` and "
            f"`0 <= {label} <= 1`; for two other codes, add --factor {label}"
        )
        require_values(data, label, values, (values == 0) | (values == 1), rule)
    elif regression.family == "poisson":
        rule = f"a Poisson response is a count. If it was imputed, draw it with `integer {label}` and `{label} >= 0`"
        require_values(data, label, values, (values >= 0) & (values == np.round(values)), rule)
    moments(values, label)  # refuses values too large to square
    return values, None
