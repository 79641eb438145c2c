"""Values for the censored cells, to which the mixtures are then fitted as if they had been observed.

The data cannot show a column's shape inside a censored interval. So these values are drawn from a model that is normal
on the scale that the equations give: one normal model or, where the rows call for them, several mixtures.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from emdsl.families.mixture.coding import Coding, Variable, learn_coding
from emdsl.families.mixture.components import Conditioner, Mixtures, blocks_of
from emdsl.families.mixture.em import Map, Sample, fit_normal
from emdsl.families.mixture.gibbs import Chain
from emdsl.families.mixture.outliers import learn_screen, outliers_of
from emdsl.families.mixture.shrinkage import fit_shrunk, folds_of
from emdsl.families.mixture.training import MOST_COORDINATES, MOST_NORMAL_ROUNDS, floors_for, has_few_rows, ridge_for
from emdsl.families.mixture.truncation import unbounded
from emdsl.families.mixture.variables import Censoring
from emdsl.ir.kinds import nearest_interval
from emdsl.numerics.arrays import Floats

SWEEPS, MIXTURE_ROUNDS = 15, 40
SIZES, ROWS_PER_COMPONENT = (2, 3, 6, 9, 12, 18), 40


class CensoredTable:
    """`table` is (rows, variables). Without `flexible`, its censored cells get one normal model."""

    def __init__(
        self, variables: Sequence[Variable], table: Floats, censoring: Mapping[int, Censoring], flexible: bool
    ) -> None:
        self.variables, self.table, self.flexible = variables, table, flexible
        self.whole = [at for at, one in censoring.items() if one.whole]
        self.intervals = np.full((2, *table.shape), np.nan)  # NaN unless the cell is censored
        for at, one in censoring.items():
            # A whole number stands for all that round to it.
            self.intervals[:, :, at] = one.lower - 0.5 * one.whole, one.upper + 0.5 * one.whole

    def completed(self, weights: Floats, generator: np.random.Generator, each: Map, screened: bool = False) -> Floats:
        """The table with a draw for each censored cell, but for gross errors, which then count as unknown."""
        coding, start = learn_coding(self.variables, self._first_values(generator))
        sample, start = self.as_sample(coding, Sample(start, weights / weights.mean(), each)), np.nan_to_num(start)
        chain = Chain(sample, start, 1, generator)
        if has_few_rows(start):
            _draw_from_factors(chain, coding)
            return self._decoded(coding, chain.matrix)
        ridge = ridge_for(start) + 0.1
        normal = fit_normal(sample, MOST_NORMAL_ROUNDS, ridge).mixtures
        _sweep(chain, normal, SWEEPS)
        table = self._decoded(coding, chain.matrix)
        if not self.flexible or start.shape[1] > MOST_COORDINATES:
            return table

        if not screened:
            screen = learn_screen(self.variables, table, MOST_COORDINATES)
            if (errors := outliers_of(screen, self.variables, table) & ~np.isnan(self.intervals[0])).any():
                self.intervals[:, errors] = np.nan
                return self.completed(weights, generator, each, screened=True)
        drawn = _from_mixtures(chain, normal, floors_for(coding, sample.matrix), ridge)
        return table if drawn is None else self._decoded(coding, drawn)

    def as_sample(self, coding: Coding, completed: Sample) -> Sample:
        """With intervals in place of the values that the censored cells have in `completed`."""
        matrix, intervals = completed.matrix.copy(), unbounded(completed.matrix.shape)
        for at in coding.numbers:
            rows, column = ~np.isnan(self.intervals[0, :, at]), coding.spans[at].start
            matrix[rows, column] = np.nan
            intervals[:, rows, column] = coding.coders[at].standardised(self.intervals[:, rows, at])
        return replace(completed, matrix=matrix, intervals=intervals)

    def _first_values(self, generator: np.random.Generator) -> Floats:
        """Anywhere in a bracket, and not far beyond a limit. They set the scale, so they must not all be equal."""
        table = self.table.copy()
        for at, variable in enumerate(self.variables):
            if not (rows := ~np.isnan(self.intervals[0, :, at])).any():
                continue
            lower, upper = variable.linked(self.intervals[:, rows, at])
            known = np.concatenate([lower, upper, variable.linked(table[:, at])])
            known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
            any_unit = 1.0 if variable.link in ("log", "logit") else abs(known[0]) or 1.0
            unit = known.std() if np.ptp(known) > 1e-12 * np.abs(known).max() else any_unit
            upper = np.where(np.isinf(lower) & np.isinf(upper), known.mean() + unit, upper)
            lower = np.where(np.isinf(lower), upper - 2 * unit, lower)
            upper = np.where(np.isinf(upper), lower + 2 * unit, upper)
            table[rows, at] = variable.unlinked(lower + generator.uniform(0.01, 0.99, rows.sum()) * (upper - lower))
        return table

    def _decoded(self, coding: Coding, matrix: Floats) -> Floats:
        table = self.table.copy()
        for at in coding.numbers:
            rows = ~np.isnan(self.intervals[0, :, at])
            drawn = coding.coders[at].restored(matrix[rows, coding.spans[at].start])
            drawn = drawn.round() if at in self.whole else drawn
            table[rows, at] = np.clip(drawn, *nearest_interval(self.variables[at].support, drawn))
        return table


def _sweep(chain: Chain, mixture: Mixtures, times: int) -> None:
    for _ in range(times):
        list(chain.sample.each(chain.draw, [mixture]))  # which watches the clock


def _draw_from_factors(chain: Chain, coding: Coding) -> None:
    """Stochastic EM with a shrunk covariance, for a table that has few rows for its columns."""
    completed = replace(chain.sample, matrix=chain.matrix, intervals=None)  # the chain changes its matrix in place
    shrunk = fit_shrunk(completed, folds_of(np.arange(len(chain.matrix))), coding.spans)[0]
    for _ in range(SWEEPS):
        _sweep(chain, shrunk.normal, 1)
        shrunk = replace(shrunk, normal=shrunk.refitted(completed))
    _sweep(chain, shrunk.normal, 1)


def _from_mixtures(first: Chain, normal: Mixtures, floors: Floats, ridge: float) -> Floats | None:
    """A completed matrix whose rows come in turn from several mixtures; None unless one of them beats `normal` by AIC.

    Components that the observed cells do not call for would wander inside the intervals, and invent a shape.
    """
    sample, (height, width) = first.sample, first.matrix.shape
    if (most := height // ROWS_PER_COMPONENT) < 2:
        return None
    generators = zip(SIZES, first.generator.spawn(len(SIZES)), strict=True)
    chains = [Chain(sample, first.matrix, min(size, most), generator) for size, generator in generators]
    for _ in range(MIXTURE_ROUNDS):
        list(sample.each(lambda chain: chain.draw(chain.estimate(floors, ridge)), chains))
    parameters, to_beat = (width + 1) * (width + 2) / 2, _log_likelihood(sample, normal)  # of each component
    gains = (_log_likelihood(sample, one.estimate(floors, ridge)) - (one.size - 1) * parameters for one in chains)
    if not any(gain > to_beat for gain in gains):
        return None
    rows = np.arange(height)
    return np.array([chain.matrix for chain in chains])[rows % len(chains), rows]


def _log_likelihood(sample: Sample, mixture: Mixtures) -> float:
    """Of the observed cells and the intervals, up to a constant."""
    conditioner, total = Conditioner(mixture), 0.0
    for block in blocks_of(sample.matrix, len(mixture.counts)):
        given = sample.condition(conditioner, block)
        by_row = logsumexp(-(given.distances + given.log_determinants) / 2, 1, mixture.counts / mixture.counts.sum())
        total += float(sample.weights[block.rows] @ by_row)
    return total
