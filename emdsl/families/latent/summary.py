"""The fitted chain in the data's units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emdsl.compile.equations import INTERCEPT
from emdsl.families.latent.blocks import Block, is_main_effect
from emdsl.families.latent.copula import correlation_matrix
from emdsl.families.latent.estimates import Predictive
from emdsl.families.latent.likelihood import Likelihood, Point
from emdsl.families.latent.model import Model
from emdsl.families.latent.scores import on_link_scale
from emdsl.inference.estimates import Coefficients, Regression
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints, Mask, from_entries, joined

NUDGE = 1e-4  # of a standard error


def scales(model: Model) -> tuple[Floats, Floats]:
    """The centre and spread, (width,) each, that turn a row of the chain into the units in which it is reported."""
    centre = np.append(np.zeros(model.size), model.covariates.centre)
    spread = np.append(np.ones(model.size), model.covariates.spread)
    for window, stop in zip(model.windows, model.first[1:], strict=True):
        if window.score is not None and window.score.is_linear:
            centre[stop - 1], spread[stop - 1] = window.score.centre, window.score.spread
    return centre, spread


class Report:
    """A block of amounts is reported as its equations are written, each member on all the others. Any other block is
    reported as it is fitted, each member on those before it. An ordered column has cut points for its intercept."""

    def __init__(self, model: Model, blocks: Sequence[Block]) -> None:
        self.model, self.blocks = model, blocks
        self.centre, self.spread = scales(model)

    def _each(self, theta: Floats) -> Iterator[tuple[str, int, list[str], Floats]]:
        model, values = self.model, self.model.unpack(theta)
        vectors = -values.slopes
        vectors[np.arange(len(vectors)), model.variables] = 1.0
        for at, block in enumerate(self.blocks):
            members = [index for index, regression in enumerate(model.regressions) if regression.block == at]
            mutual = model.has_variance[members].all()
            precision = (vectors[members].T / values.variances[members]) @ vectors[members] if mutual else vectors
            for index in members if not block.implicit else ():
                variable, predictors = model.variables[index], model.regressions[index].predictors
                row = -precision[variable] / precision[variable, variable] if mutual else -vectors[index]
                if mutual:
                    every = [
                        *model.variables[members],
                        *(p for other in members for p in model.regressions[other].predictors),
                    ]
                    predictors = np.array([other for other in dict.fromkeys(every) if other != variable], dtype=int)
                yield model.names[variable], block.line, *self._raw(variable, predictors, row, values.cuts)

    def _raw(self, variable: int, predictors: Ints, row: Floats, cuts: Floats) -> tuple[list[str], Floats]:
        model = self.model
        predictors = predictors[np.argsort(predictors != model.size, kind="stable")]
        estimates = row[predictors] * self.spread[variable] / self.spread[predictors]
        estimates[predictors == model.size] += self.centre[variable] - estimates @ self.centre[predictors]
        terms, at = [model.names[predictor] for predictor in predictors], model.window_of[variable]
        window = model.windows[at]
        if window.ordered and len(window.outcomes) > 2 and variable == model.first[at] and terms[:1] == [INTERCEPT]:
            names = [f"{one}|{other}" for one, other in zip(window.labels, window.labels[1:], strict=False)]
            return [*terms[1:], *names], np.append(estimates[1:], cuts[model.cut_points(at)] - estimates[0])
        return terms, estimates

    def regressions(self, theta: Floats, root: Floats, inflation: Floats) -> tuple[Regression, ...]:
        """Standard errors by the delta method; `root` is a square root of the parameters' covariance."""
        found = list(self._each(theta))
        flat, variances = joined([entry[3] for entry in found]), 0.0
        for direction in root.T:
            variances = (
                variances
                + ((joined([entry[3] for entry in self._each(theta + NUDGE * direction)]) - flat) / NUDGE) ** 2
            )
        errors = np.split(np.sqrt(variances + 0 * flat), np.cumsum([len(entry[3]) for entry in found])[:-1])
        reported = [
            ratio
            for ratio, r in zip(inflation, self.model.regressions, strict=True)
            if not self.blocks[r.block].implicit
        ]
        return tuple(
            Regression(response, line, tuple(terms), estimates + 0.0, se * np.sqrt(factor))
            for (response, line, terms, estimates), se, factor in zip(found, errors, reported, strict=False)
        )

    def named(self, theta: Floats) -> Coefficients:
        return {
            (line, response, term): value
            for response, line, terms, estimates in self._each(theta)
            for term, value in zip(terms, estimates.tolist(), strict=True)
        }


def log_likelihood(system: System, likelihood: Likelihood, point: Point) -> float:
    """Of the observed amounts on their link scale, and of the outcomes and intervals."""
    model, cases, total = likelihood.model, likelihood.evidence.cases, point.log_likelihood
    weights = likelihood.case_weights(point.step)
    for window, stop in zip(model.windows, model.first[1:], strict=True):
        if window.score is not None:
            observed = cases.exact[:, stop - 1] & (cases.regression[:, stop - 1] >= 0)
            values = system.columns[window.column].values[cases.position[observed]]
            total += float(weights[observed] @ window.score.log_slope(values))
    return float(total)


def moments(given: Predictive, rows: Mask) -> tuple[tuple[str, ...], Floats, Floats]:
    """The expected means and covariances of the numeric columns, on their link scale, over these `rows`, (rows,)."""
    system, model = given.system, given.estimate.model
    pieces = {window.column: window.piece for window in model.windows}
    for term in (term for equation in system.equations for term in equation.terms):
        if is_main_effect(term) and term.pieces:
            pieces.setdefault(term.pieces[0].column, term.pieces[0])
    means, sd = np.full(len(system.cells), np.nan), np.zeros(len(system.cells))
    for marginal in given.marginals:
        window, amounts = marginal.window, marginal.amounts
        if window.piece.transform != "identity":
            if window.score is None or amounts is None or window.outcomes:
                continue
            lower, upper = on_link_scale(window.piece.transform, np.array([amounts.lower, amounts.upper]))
            window = replace(window, score=replace(window.score, link="identity"), whole=False, coarse=False)
            marginal = replace(marginal, window=window, amounts=replace(amounts, lower=lower, upper=upper))
        means[marginal.cells], sd[marginal.cells] = marginal.moments()

    names: list[str] = []
    table, place = [], np.full(len(sd), -1)
    for name in (name for name in system.variables if name in pieces and not system.kind(name).levels):
        column = system.columns[name]
        values = pieces[name].of(column.values).copy()
        values[column.missing] = means[column.cells]
        if np.isfinite(values[rows]).all() and system.kind(name).skipped is None:
            place[column.cells[rows[column.missing]]] = len(names)
            names.append(pieces[name].label)
            table.append(values[rows])
    weights = rows * (1.0 if system.sample_weights is None else system.sample_weights)
    if not names or not weights.any():
        return (), np.zeros(0), np.zeros((0, 0))
    weights = weights / weights.sum()
    centre = np.array(table) @ weights[rows]
    deviations = np.array(table) - centre[:, None]
    covariances = (deviations * weights[rows]) @ deviations.T
    if len(cells := np.flatnonzero(place >= 0)):
        position = given.prediction.positions[given.prediction.row_of_cell[cells]]
        loadings = from_entries(sd[cells] * np.sqrt(weights[position]), cells, place[cells], (len(sd), len(names)))
        within = correlation_matrix(given.prediction, given.step, given.normals, given.shares, place >= 0)
        covariances += (loadings.T @ within @ loadings).toarray()
    return tuple(names), centre, covariances


def trace(report: Report, history: Sequence[tuple[Floats, float]], offset: float) -> tuple[dict[str, Any], ...]:
    """From each iteration's parameters and log-likelihood, which `offset` takes to the data's units."""
    return tuple(
        {
            "iteration": iteration,
            "minus_2_log_likelihood": -2 * (value + offset),
            "coefficients": {f"{key[1]} ~ {key[2]}": estimate for key, estimate in report.named(theta).items()},
        }
        for iteration, (theta, value) in enumerate(history)
    )
