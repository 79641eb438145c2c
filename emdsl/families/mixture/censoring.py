"""Censored cells in the fit, by stochastic EM (Celeux and Diebolt, 1985).

The data cannot show a column's shape inside a censored interval. So these cells are drawn from one normal model on the
scale that the equations give, and the mixtures are then fitted to the draws as if they had been observed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from emdsl.families.mixture.coding import Variable, learn_coding
from emdsl.families.mixture.em import Estimate, Map, Sample, fit_normal
from emdsl.families.mixture.predictions import predict_observed
from emdsl.families.mixture.training import ridge_for
from emdsl.ir.kinds import nearest_interval
from emdsl.numerics.arrays import Floats
from emdsl.numerics.intervals import interval_quantile

ROUNDS = 40


def with_censored_cells(
    variables: Sequence[Variable],
    table: Floats,
    intervals: Mapping[int, Floats],
    weights: Floats,
    generator: np.random.Generator,
    each: Map,
) -> Floats:
    """`table`, (rows, variables), with a value for each censored cell. `intervals` is from `censoring_of`."""
    table, censored = table.copy(), np.zeros(table.shape, dtype=bool)
    for at, ends in intervals.items():
        censored[:, at] = ~np.isnan(ends[:, 0])
        linked = variables[at].linked(ends[censored[:, at]])
        finite = np.where(np.isfinite(linked), linked, linked[:, ::-1]).mean(axis=1)
        table[censored[:, at], at] = variables[at].unlinked(np.where(np.isfinite(finite), finite, 0.0))
    coding, matrix = learn_coding(variables, table)
    sample, rows, normal = Sample(matrix, weights / weights.mean(), each), np.flatnonzero(censored.any(axis=1)), None
    ridge = ridge_for(matrix) + 0.1
    for _ in range(ROUNDS):
        normal = fit_normal(sample, 1, ridge, normal).mixtures
        predictions = predict_observed(Estimate(normal, np.zeros((len(matrix), 1))), matrix, rows, coding.spans, each)
        # A Gibbs step moves one cell of each row.
        turn = (generator.random((len(rows), table.shape[1])) * censored[rows]).argmax(axis=1)
        for at, ends in intervals.items():
            moved, coder, column = rows[turn == at], coding.coders[at], coding.spans[at].start
            moving = (turn == at)[~np.isnan(matrix[rows, column])]
            mean, deviation = predictions[at].means[moving, 0, 0], np.sqrt(predictions[at].variances[moving, 0])
            lower, upper = (coder.standardised(ends[moved]).T - mean) / deviation
            shares = generator.uniform(1e-9, 1 - 1e-9, len(moved))
            matrix[moved, column] = mean + deviation * interval_quantile(lower, upper, shares)
    for at in intervals:
        drawn = coding.coders[at].restored(matrix[censored[:, at], coding.spans[at].start])
        table[censored[:, at], at] = np.clip(drawn, *nearest_interval(variables[at].support, drawn))
    return table
