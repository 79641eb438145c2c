"""Fit the model to a system, and give its cells' distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from emdsl.families.mixture.cells import Completion
from emdsl.families.mixture.censoring import CensoredTable
from emdsl.families.mixture.choices import Choices
from emdsl.families.mixture.model import Forecast, Model, fingerprints, threads
from emdsl.families.mixture.outliers import learn_screen, outliers_of
from emdsl.families.mixture.ruled import ruled_estimates
from emdsl.families.mixture.saved import model_record
from emdsl.families.mixture.training import MOST_COORDINATES, Training, train
from emdsl.families.mixture.variables import ModelTable, read_table, table_of
from emdsl.family import CellDistribution, Fitted, Parameters, Sampler
from emdsl.inference.estimates import CellEstimates, FitSummary
from emdsl.ir.kinds import censored_in_system
from emdsl.ir.system import System
from emdsl.notices import Notice, count, listing
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.settings import Settings

MOST_ROWS = 10_000  # a larger table is fitted on a sample
RARE = 30  # a sample has at least this many observed cells of each column, and rows of each level, if the table has


class MixtureCells(CellDistribution):
    def __init__(
        self, system: System, forecasts: Sequence[Forecast], settings: Settings, training: Training | None = None
    ) -> None:
        self.system, self.forecasts, self.settings, self.training = system, forecasts, settings, training

    def estimates(self, level: float) -> CellEstimates:
        choices = Choices(Completion(self.system, self.forecasts))
        estimate = partial(ruled_estimates, choices) if choices.needed else choices.completion.estimates
        estimates = estimate(level, self.settings)
        self.notices = [*self.notices, *choices.completion.notices]
        for name in (name for name in self.system.variables if self.system.kind(name).whole):
            # Otherwise the interval of a cell such as `1-4` would hold neither 1 nor 4.
            cells = censored_in_system(self.system, name)
            estimates.lower[cells] = np.minimum(estimates.lower[cells].round(), estimates.value[cells])
            estimates.upper[cells] = np.maximum(estimates.upper[cells].round(), estimates.value[cells])
        return estimates

    def sampler(self, settings: Settings) -> Sampler:
        from emdsl.families.mixture.sampler import MixtureSampler

        assert self.training is not None
        return MixtureSampler(self.system, self.training, self.forecasts[0], settings)


class MixtureFit(Fitted):
    """Without `flexible`, it is one normal model with a shrunk covariance."""

    def __init__(self, system: System, settings: Settings, flexible: bool) -> None:
        self.system, whole = system, table_of(system)
        generator, variables = np.random.default_rng([settings.seed, 1]), whole.variables
        weights = np.ones(len(system.table_rows)) if system.sample_weights is None else system.sample_weights
        table = whole.take(_sampled_rows(whole, weights[whole.positions] > 0, generator))
        self.rows, weights = len(table.values), weights[table.positions]
        screen = learn_screen(variables, table.values, MOST_COORDINATES) if flexible else None
        outliers = outliers_of(screen, variables, table.values)
        values = np.where(outliers, np.nan, table.values)
        censored = CensoredTable(variables, values, table.censoring, flexible) if table.censoring else None
        with threads(values.size, settings) as each, threads(values.size, settings) as each_scale:
            if censored:
                values = censored.completed(weights, generator, each)
            training = train(variables, values, weights, generator, flexible, each, each_scale)
        if censored and training.shrunk is None:
            training = replace(training, sample=censored.as_sample(training.ensemble.coding, training.sample))
        self.training = training
        equations = tuple((equation.line, equation.response.label) for equation in system.equations)
        rows = np.unique(fingerprints(table.values))
        self.model = Model(training.ensemble, screen, rows, equations, flexible)
        self.notices = [*outlier_notices(system, table, outliers), *self._shrinkage_notices()]

    def _shrinkage_notices(self) -> list[Notice]:
        height, width = self.training.sample.matrix.shape
        if (shrunk := self.training.shrunk) is None or (self.model.flexible and width <= MOST_COORDINATES):
            return []
        message = (
            f"line {self.system.equations[0].line}: with {width:,} columns for {count(height, 'row')}, this is one "
            f"normal model whose covariance is shrunk {shrunk.shrinkage.weight:.0%} of the way to that of "
            f"{count(shrunk.shrinkage.rank, 'common factor')}, as held-out rows chose"
        )
        return [Notice("wide_table", message)]

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        table = table_of(system) if system is self.system else read_table(system, None, self.model.variables)
        cells = MixtureCells(system, [Forecast(self.model, table, settings)], settings, self.training)
        cells.notices = self.notices
        return cells

    def summary(self, settings: Settings) -> FitSummary:
        layers, shrunk = self.model.ensemble.layers, self.training.shrunk
        sizes = np.concatenate([layer.mixtures.sizes for layer in layers])
        weights = np.concatenate([layer.weights.mean(axis=0) for layer in layers])
        described: dict[str, Any] = {"rows": self.rows, "components": sizes.tolist(), "weights": weights.tolist()}
        if shrunk is not None:
            described |= {"factors": shrunk.shrinkage.rank, "shrinkage": shrunk.shrinkage.weight}
        return FitSummary(np.nan, 0, diagnostics={"mixture" if self.model.flexible else "wide": described})

    def deviance(self, values: Floats, settings: Settings) -> float:
        if self.system.rules is not None:
            return float("nan")
        completion = Completion(self.system, [Forecast(self.model, table_of(self.system), settings)])
        fitted = completion.estimates(settings.level, settings).value
        return float(-np.diff(completion.chi_squares(np.array([values, fitted])))[0])

    def to_record(self) -> dict[str, Any]:
        return model_record(self.model)


@dataclass(frozen=True)
class SavedModels(Parameters):
    """Those of a table's parts. In new rows, a constraint or a hole in a shared predictor may link them."""

    models: Sequence[Model]

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        forecasts, notices = [], []
        for model in self.models:
            fitted = set(model.equations)
            if equations := [one for one in system.equations if (one.line, one.response.label) in fitted]:
                table = read_table(system, equations, model.variables)
                forecasts.append(forecast := Forecast(model, table, settings))
                notices += outlier_notices(system, forecast.table, forecast.outliers)
                if table.unseen:
                    message = f"the fit never saw {listing(table.unseen)}, so there the level counts as unknown"
                    notices.append(Notice("unseen_level", f"line {equations[0].line}: {message}"))
        cells = MixtureCells(system, forecasts, settings)
        cells.notices = notices
        return cells


def outlier_notices(system: System, table: ModelTable, outliers: Mask) -> list[Notice]:
    rows, variables = np.nonzero(outliers)
    if not len(rows):
        return []
    rows = system.table_rows[table.positions[rows]]
    names = (f"{table.variables[variables[at]].name}[{rows[at] + 1}]" for at in np.argsort(rows, kind="stable"))
    message = (
        f"{count(len(rows), 'observed cell')} far from both column and row took no part in filling the others: "
        f"{listing(names, len(rows))}. Observed cells are never changed, so check whether these are errors"
    )
    return [Notice("outliers_ignored", message)]


def _sampled_rows(table: ModelTable, usable: Mask, generator: np.random.Generator) -> Ints:
    """In random order, which does not depend on the order of the table."""
    rows = np.flatnonzero(usable)
    rows = rows[_canonical_order(table.values[rows])][generator.permutation(len(rows))]
    if len(rows) <= MOST_ROWS:
        return rows
    # Rows that show something rare come first, since the first are also those that the mixtures are scored on.
    wanted = np.zeros(len(rows), dtype=bool)
    for variable, values in zip(table.variables, table.values[rows].T, strict=True):
        seen = np.flatnonzero(~np.isnan(values))
        groups = values[seen] if 0 < len(variable.levels) <= MOST_ROWS // (4 * RARE) else np.zeros(len(seen))
        for group in np.unique(groups):
            wanted[seen[groups == group][:RARE]] = True
    return rows[np.argsort(~wanted, kind="stable")[:MOST_ROWS]]


def _canonical_order(values: Floats) -> Ints:
    """By the first few columns, so that it does not depend on their units either."""
    return np.lexsort(values[:, :8].T)
