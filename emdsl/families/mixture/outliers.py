"""Observed cells that are gross errors, which the model treats as unknown. They stay in the table as they are.

A cell is one if it lies beyond a fence far outside the bulk of its column, and the rest of its row does not explain it.
The second test is made on a scale that allows for the column's own tails, so a large firm's large sales pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from emdsl.families.mixture.coding import Variable
from emdsl.families.mixture.components import Conditioner, Mixtures
from emdsl.families.mixture.em import Sample, fit_normal
from emdsl.families.mixture.predictions import Rows, predict_missing
from emdsl.numerics.arrays import Floats, Mask

INNER, OUTER = 0.5, 0.84  # quantiles of the distances from the median, on one side of it
FENCE = 3.5  # times the outer quantile: 4.9 standard deviations of a normal column
LARGEST_RESIDUAL = 4.0  # standard deviations
# A merely large cell gets the benefit of the doubt: by its distance in reaches, the least deviation to judge by.
LEAST_DEVIATIONS = (7.0, 11.0), (0.8, 0.4)
FEWEST_VALUES = 12  # on one side of the median, to place a fence by
MOST_ERRORS = 0.05  # a larger share of a column is a cluster
BENDS = np.geomspace(0.02, 30, 24)


@dataclass(frozen=True)
class Screen:
    """Arrays are over the screened variables, on their link scale. A first axis of 2 is below and above the median."""

    medians: Floats  # (numbers,)
    reaches: Floats  # (2, numbers): the outer quantiles
    fenced: Mask  # (2, numbers)
    bends: Floats  # (2, numbers): distances d, in reaches, are compressed to asinh(bend d) / asinh(bend)
    # (excuses, 3): a variable's cells pass in the rows where another variable has a value, such as a rare level.
    excuses: Floats
    normal: Mixtures | None = None  # of the compressed values within the fences

    def compressed(self, values: Floats) -> tuple[Floats, Mask]:
        """The values, (rows, numbers), on a scale where each column is about standard normal; and which are suspect."""
        distances = values - self.medians
        reaches, fenced, bends = (
            np.where(distances > 0, pair[1], pair[0]) for pair in (self.reaches, self.fenced, self.bends)
        )
        distances /= reaches
        suspect = (np.abs(distances) > FENCE) & fenced
        return _score(OUTER) * np.arcsinh(bends * distances) / np.arcsinh(bends), suspect

    def outliers(self, values: Floats) -> Mask:
        """(rows, numbers). A suspect that the row explains may in turn explain another."""
        compressed, suspect = self.compressed(values)
        if self.normal is None:
            return suspect & (np.abs(compressed) > LARGEST_RESIDUAL)
        spans = [slice(at, at + 1) for at in range(values.shape[1])]
        for _ in range(2):
            if not len(rows := np.flatnonzero(suspect.any(axis=1))):
                break
            hidden = np.where(suspect[rows], np.nan, compressed[rows])
            predictions = predict_missing(
                Conditioner(self.normal), Rows(hidden, np.zeros(len(rows), dtype=bool)), spans
            )
            for at, prediction in enumerate(predictions):
                tested = rows[np.isnan(hidden[:, at])]
                distances = values[tested, at] - self.medians[at]
                least = np.interp(np.abs(distances) / self.reaches[(distances > 0) * 1, at], *LEAST_DEVIATIONS)
                deviations = np.maximum(np.sqrt(prediction.variances[:, 0]), least)
                residuals = (compressed[tested, at] - prediction.means[:, 0, 0]) / deviations
                suspect[tested, at] &= np.abs(residuals) > LARGEST_RESIDUAL
        return suspect


def screened_variables(variables: Sequence[Variable]) -> list[int]:
    """The numbers that are not confined to a few levels."""
    return [at for at, one in enumerate(variables) if not one.levels and one.support[-1][0] < one.support[-1][1]]


def _linked(variables: Sequence[Variable], table: Floats) -> Floats:
    """From (rows, variables) to (rows, numbers)."""
    columns = [variables[at].linked(table[:, at]) for at in screened_variables(variables)]
    return np.column_stack([np.zeros((len(table), 0)), *columns])


def outliers_of(screen: Screen | None, variables: Sequence[Variable], table: Floats) -> Mask:
    """(rows, variables), like `table`."""
    outliers = np.zeros(table.shape, dtype=bool)
    if screen is not None:
        outliers[:, screened_variables(variables)] = screen.outliers(_linked(variables, table))
        for variable, other, value in screen.excuses:
            outliers[:, int(variable)] &= table[:, int(other)] != value
    return outliers


def _excuses(variables: Sequence[Variable], table: Floats, outliers: Mask) -> Floats:
    """The levels, and the values of 0/1 columns, in whose rows most of a column's cells would be outliers."""
    excuses = []
    if outliers.any():
        is_binary = [np.isin(column[~np.isnan(column)], (0, 1)).all() for column in table.T]
        for other in (at for at, one in enumerate(variables) if one.levels or is_binary[at]):
            for variable in np.flatnonzero(outliers.sum(axis=0) > 1):
                seen = ~np.isnan(table[:, other] + table[:, variable])
                codes = table[seen, other].astype(int)
                far = np.bincount(codes, outliers[seen, variable])
                excuses += [
                    (variable, other, code) for code in np.flatnonzero((far > 1) & (2 * far > np.bincount(codes)))
                ]
    return np.array(excuses, dtype=float).reshape(-1, 3)


def learn_screen(variables: Sequence[Variable], table: Floats, most_for_normal: int) -> Screen:
    """`table` is (rows, variables). With more columns than `most_for_normal`, a cell is tested without its row."""
    values = _linked(variables, table)
    # A column that is known only by brackets has no observed value.
    medians = np.array([np.nanmedian(column) if np.isfinite(column).any() else 0.0 for column in values.T])
    reaches, bends = np.ones((2, 2, len(medians)))
    fenced = np.zeros(reaches.shape, dtype=bool)
    ratios = np.arcsinh(BENDS[:, None] * np.linspace(0.001, 1, 200)) / np.arcsinh(BENDS[:, None])
    # For each bend, the inner quantile over the outer one of a column that it makes normal.
    expected = np.linspace(0.001, 1, 200)[(ratios < _score(INNER) / _score(OUTER)).sum(axis=1)]
    for at, distances in enumerate((values - medians).T):
        for side, beyond in enumerate((-distances[distances < 0], distances[distances > 0])):
            if len(beyond):
                inner, outer = np.sort(beyond)[[int(INNER * len(beyond)), int(OUTER * len(beyond))]]
                reaches[side, at], bends[side, at] = outer, BENDS[np.abs(expected - inner / outer).argmin()]
                fenced[side, at] = len(beyond) >= FEWEST_VALUES
    screen = Screen(medians, reaches, fenced, bends, np.zeros((0, 3)))
    if 0 < len(medians) <= most_for_normal:
        compressed, suspect = screen.compressed(values)
        sample = Sample(np.where(suspect, np.nan, compressed), np.ones(len(values)))
        screen = replace(screen, normal=fit_normal(sample, 3, prior_rows=max(len(medians) / 2, 1)).mixtures)
    outliers, counts = outliers_of(screen, variables, table), np.isfinite(values).sum(axis=0)
    is_cluster = outliers[:, screened_variables(variables)].sum(axis=0) > MOST_ERRORS * counts + 2
    return replace(screen, fenced=fenced & ~is_cluster, excuses=_excuses(variables, table, outliers))


def _score(share: float) -> float:
    """The distance from the median within which this share of one side of a standard normal lies."""
    return float(ndtri(0.5 + share / 2))
