"""The likelihood of the variables that are independent of all others in a case: probit, ordered and Tobit terms.

It is exact. Cases that agree in a regression's covariates and interval are worked out once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from emdsl.families.latent.cases import Cases
from emdsl.families.latent.model import Model, Values
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries, joined
from emdsl.numerics.intervals import LOG_ROOT_2_PI, interval_moments


@dataclass(frozen=True)
class Terms:
    """Each distinct observation's log-likelihood, and its derivatives. All are (observations,)."""

    log_likelihood: Floats
    by_mean: Floats
    by_log_variance: Floats
    by_low: Floats
    by_high: Floats
    curvature: Floats  # minus the second derivative in the mean


class IndependentPart:
    def __init__(self, model: Model, cases: Cases) -> None:
        self.model = model
        self.regressions = np.flatnonzero(~model.dependent[model.variables])
        self.designs: list[Floats] = []  # (observations, predictors) for each regression
        chosen, variables, entries, observations, count = [], [], [], [], 0
        generator = np.random.default_rng(0)
        for index in self.regressions:
            variable, predictors = model.variables[index], model.regressions[index].predictors
            seen = cases.exact[:, variable] | cases.bounded[:, variable]
            observed = np.flatnonzero(seen & (cases.regression[:, variable] == index))
            first, inverse = _distinct(cases, observed, variable, predictors, generator)
            self.designs.append(cases.known[np.ix_(observed[first], predictors)])
            chosen.append(observed[first])
            variables.append(np.full(len(first), variable))
            entries.append(observed)
            observations.append(count + inverse)
            count += len(first)
        at = joined(chosen, int), joined(variables, int)
        self.ends = np.cumsum([0, *map(len, chosen)])
        self.regression: Ints = cases.regression[at]
        self.exact, self.value = cases.exact[at], cases.known[at]
        self.low, self.high = cases.low[at], cases.high[at]
        self.low_cut, self.high_cut = cases.low_cut[at], cases.high_cut[at]
        self.precision = np.ones(count)
        if cases.precision is not None:
            self.precision = np.where(model.has_variance[self.regression], cases.precision[at[0]], 1.0)
        rows = joined(entries, int)
        self.incidence: Sparse = from_entries(np.ones(len(rows)), rows, joined(observations, int), (len(cases), count))
        self.transposed: Sparse = self.incidence.T

    def _each(self) -> zip[tuple[int, Floats, slice]]:
        return zip(self.regressions, self.designs, map(slice, self.ends, self.ends[1:]), strict=True)

    def terms(self, theta: Floats, values: Values) -> Terms:
        mean = joined([design @ theta[self.model.coefficients(index)] for index, design, _ in self._each()])
        sd = np.sqrt(values.variances[self.regression] / self.precision)
        low, high = self.low + values.cuts[self.low_cut], self.high + values.cuts[self.high_cut]
        found = interval_moments((low - mean) / sd, (high - mean) / sd)
        residual = np.where(self.exact, (self.value - mean) / sd, found.mean)
        variance = np.where(self.exact, 0.0, found.variance)
        return Terms(
            np.where(self.exact, -0.5 * residual**2 - np.log(sd) - LOG_ROOT_2_PI, found.log_mass),
            residual / sd,
            (residual**2 + variance - 1) / 2,
            -found.at_lower / sd,
            found.at_upper / sd,
            (1 - variance) / sd**2,
        )

    def add_gradient(self, terms: Terms, weights: Floats, gradient: Floats, by_cut: Floats) -> None:
        """`weights` is (cases,). It adds to the gradient, (parameters,), and to that in the cut points."""
        weights = self.transposed @ weights
        by_mean = weights * terms.by_mean
        for index, design, span in self._each():
            gradient[self.model.coefficients(index)] += by_mean[span] @ design
        by_variance = np.bincount(self.regression, weights * terms.by_log_variance, len(self.model.regressions))
        gradient[self.model.log_variances] += by_variance[self.model.has_variance]
        by_cut += np.bincount(self.low_cut, weights * terms.by_low, len(by_cut))
        by_cut += np.bincount(self.high_cut, weights * terms.by_high, len(by_cut))

    def add_scores(self, terms: Terms, averaging: Sparse, scores: Floats, by_cut: Floats) -> None:
        """As `add_gradient` for each row: `averaging` is (rows, cases), and the results have a first axis of rows."""
        weights = (averaging @ self.incidence).tocsc()
        for index, design, span in self._each():
            scores[:, self.model.coefficients(index)] += weights[:, span] @ (design * terms.by_mean[span, None])
            if self.model.has_variance[index]:
                scores[:, self.model.starts[index + 1] - 1] += weights[:, span] @ terms.by_log_variance[span]
        every, shape = np.arange(len(self.exact)), (len(self.exact), by_cut.shape[1])
        for slope, cut in ((terms.by_low, self.low_cut), (terms.by_high, self.high_cut)):
            by_cut += (weights @ from_entries(slope, every, cut, shape)).toarray()

    def curvatures(self, terms: Terms, weights: Floats, values: Values) -> dict[int, tuple[Floats, float]]:
        """For each regression: the information in its coefficients, and the rows' worth of information that it has."""
        weights = (self.transposed @ weights) * terms.curvature
        rows = weights * values.variances[self.regression] / self.precision
        return {index: ((x.T * weights[span]) @ x, float(rows[span].sum())) for index, x, span in self._each()}


def _distinct(
    cases: Cases, observed: Ints, variable: int, predictors: Ints, generator: np.random.Generator
) -> tuple[Ints, Ints]:
    """The first of each set of equal observations, and each observation's set."""
    ends = (np.nan_to_num(end[observed, variable], posinf=9.1, neginf=-9.1) for end in (cases.low, cases.high))
    traits = [
        *ends,
        cases.low_cut[observed, variable],
        cases.high_cut[observed, variable],
        cases.known[observed, variable],
    ]
    traits += [] if cases.precision is None else [cases.precision[observed]]
    # Two different observations have the same random projection with probability zero.
    direction = np.zeros(cases.known.shape[1])
    direction[predictors] = generator.random(len(predictors))
    key = (cases.known @ direction)[observed] + generator.random(len(traits)) @ np.array(traits)
    return np.unique(key, return_index=True, return_inverse=True)[1:]
