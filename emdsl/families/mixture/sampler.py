"""Multiple imputation.

A draw gives each cell a normal score, with its row's dependence, and reads the cell's quantile function there. The
parameters' uncertainty is what makes cells of different rows err together. It comes from a Bayesian bootstrap of one
normal model (Rubin, 1981), which shifts and scales the scores. The quantile functions already allow for that
uncertainty, so the scores' own noise is cut by as much.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from emdsl.families.mixture.calibration import SCORES
from emdsl.families.mixture.cells import Completion
from emdsl.families.mixture.choices import Choices, Draw
from emdsl.families.mixture.copula import directions_of, draw_scores, normal_moments
from emdsl.families.mixture.em import fit_normal
from emdsl.families.mixture.model import Forecast
from emdsl.families.mixture.ruled import after_choices
from emdsl.families.mixture.training import MOST_NORMAL_ROUNDS, Training, ridge_for
from emdsl.family import Sampler
from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats
from emdsl.optimise.projection import project
from emdsl.sampling.augmentation import refuse_undetermined
from emdsl.settings import Settings

BOOTSTRAP_ROUNDS = 11


class ScoreSampler:
    """The normal scores of a forecast's cells."""

    def __init__(self, training: Training, forecast: Forecast) -> None:
        self.training, self.forecast, self.coding = training, forecast, training.ensemble.coding
        self.directions = directions_of(self.coding, training.normal)
        self.normal, sample = training.normal, training.sample
        if sample.intervals is not None:  # it was fitted to draws for the censored cells, and the bootstrap is not
            self.normal = fit_normal(sample, MOST_NORMAL_ROUNDS, ridge_for(sample.matrix), self.normal).mixtures
        self.moments = normal_moments(self.coding, self.directions, self.normal, forecast.rows)

    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """(3, size), by the system's cells: the scores; and their means and standard deviations in this draw."""
        forecast, shrunk, sample = self.forecast, self.training.shrunk, self.training.sample
        weights = sample.weights * generator.exponential(size=len(sample.weights))
        sample = replace(sample, weights=weights / weights.mean())
        if shrunk is None:
            normal = fit_normal(
                sample, BOOTSTRAP_ROUNDS, ridge_for(sample.matrix), self.normal, 0.3 / np.sqrt(len(weights))
            ).mixtures
        else:
            normal = shrunk.refitted(sample)
        means, deviations = normal_moments(self.coding, self.directions, normal, forecast.rows)
        is_cell = forecast.table.cells >= 0
        shifts, ratios = (means - self.moments[0]) / self.moments[1], deviations / self.moments[1]
        shifts = np.clip(shifts, -2, 2)
        # A bootstrap makes variances smaller on the whole, which is not wanted.
        ratios /= np.sqrt(np.mean(ratios[is_cell] ** 2))
        ratios *= np.sqrt(1 - min(np.mean(shifts[is_cell] ** 2), 0.5))
        noise = draw_scores(forecast.model.ensemble, self.directions, forecast.rows, generator)
        by_cell = np.array([np.zeros(size), np.zeros(size), np.ones(size)])
        scores = np.clip(shifts + ratios * noise, SCORES[0], SCORES[-1])
        by_cell[:, forecast.table.cells[is_cell]] = scores[is_cell], shifts[is_cell], ratios[is_cell]
        return by_cell


class CellSampler:
    """Values that meet a system's plain constraints, from scores."""

    def __init__(self, completion: Completion, settings: Settings) -> None:
        self.completion, estimates = completion, completion.estimates(0.95, replace(settings, point="mean"))
        refuse_undetermined(completion.system, estimates.undetermined)
        self.part = completion.constrained(completion.binding, estimates.value)
        self.walk = None if self.part is None else self.part.walk(estimates.value[self.part.kept])

    def values(self, scores: Floats, generator: np.random.Generator, settings: Settings) -> Floats:
        """`scores` is from `ScoreSampler.draw`."""
        values, system = self.completion.at(scores[0]), self.completion.system
        if self.part is not None and self.walk is not None:
            kept = self.part.kept
            values[kept] = self.part.draw(
                self.walk, scores[0, kept], values[kept], scores[1:, kept], generator, settings
            )
        if self.part is not None and system.constraints.broken(values).any():
            # A constraint that seemed idle, and that the others have brought into play.
            movable = np.concatenate(
                [np.flatnonzero(~self.completion.modelled), *(margin.cells for margin in self.completion.smooth)]
            )
            movable.sort()
            values[movable] = project(system.restrict(movable, values), values[movable], settings)
        return values


class MixtureSampler(Sampler):
    """Its states are independent draws."""

    usual_draws = 400

    def __init__(self, system: System, training: Training, forecast: Forecast, settings: Settings) -> None:
        self.size, self.scores = len(system.cells), ScoreSampler(training, forecast)
        self.choices = Choices(Completion(system, [forecast], [self.scores.directions]))
        self.source = None if self.choices.needed else CellSampler(self.choices.completion, settings)
        if self.source is not None and (walk := self.source.walk) is not None and walk.needs_projection:
            line = walk.system.constraints.lines[walk.curved_rows].min()
            message = f"line {line}: draws are projected onto nonlinear equalities, so their spread is approximate"
            self.notices = [Notice("approximate_draws", message)]

    def chain(self, generator: np.random.Generator, settings: Settings) -> Iterator[Floats]:
        while True:
            settings.clock.remaining()
            scores = self.scores.draw(self.size, generator)
            if self.source is not None:
                yield self.source.values(scores, generator, settings)
                continue
            draw = Draw(scores[0], self.choices.completion.at(scores[0]), generator)
            values, rest, completion = after_choices(self.choices, draw, settings)
            values[rest] = CellSampler(completion, settings).values(scores[:, rest], generator, settings)
            yield values
