"""The fitted chain in the data's units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from emdsl.compile.equations import INTERCEPT
from emdsl.families.latent.blocks import Block
from emdsl.families.latent.likelihood import Likelihood, Point
from emdsl.families.latent.model import Model
from emdsl.inference.estimates import Coefficients, Regression
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints, joined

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


def moments(likelihood: Likelihood, point: Point) -> tuple[tuple[str, ...], Floats, Floats]:
    """The expected means and covariances of a joint model in which every column is a plain amount."""
    model, dependent = likelihood.model, likelihood.evidence.dependent
    plain = all(window.is_plain for window in model.windows) and model.dependent.all()
    if not plain or dependent is None or point.step.posterior is None or len(dependent.active) > 1:
        return (), np.zeros(0), np.zeros((0, 0))
    weights, (centre, spread), amounts = likelihood.case_weights(point.step), scales(model), slice(model.size)
    means = weights @ point.step.posterior.means[:, amounts] / weights.sum()
    covariances = dependent.products(point.step.posterior, weights)[0][amounts, amounts] / weights.sum() - np.outer(
        means, means
    )
    return (
        tuple(model.names[amounts]),
        centre[amounts] + spread[amounts] * means,
        covariances * np.outer(spread[amounts], spread[amounts]),
    )
