"""A fitted model of dependent rows."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from emdsl.families.mixed.analysis import Analysis
from emdsl.families.mixed.constants import merge_constants
from emdsl.families.mixed.distribution import CellNormal, MixedDistribution
from emdsl.families.mixed.estimate import estimate, restore
from emdsl.families.mixed.evidence import Knowledge
from emdsl.families.mixed.layout import Layout
from emdsl.families.mixed.maximise import posterior_at
from emdsl.families.mixed.model import Model
from emdsl.families.mixed.piles import InnerCells, find_piles, with_piles
from emdsl.families.mixed.posterior import Posterior
from emdsl.families.mixed.structure import read_groups, with_known_factors
from emdsl.family import CellDistribution, Fitted, Resampler, Sampler
from emdsl.inference.estimates import Coefficients, FitSummary
from emdsl.ir.system import System
from emdsl.ir.transforms import to_working
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries
from emdsl.settings import Settings

OPEN_PRECISION = 0.25  # about the estimate, for scaled coefficients that only the constraints determine


def prepared(system: System) -> tuple[Knowledge, InnerCells]:
    """All that needs no fit. It raises what `check` should."""
    if "mixed" not in system.memo:
        merged, index = merge_constants(with_known_factors(system))
        inner = with_piles(merged, index, find_piles(system))
        system.memo["mixed"] = Knowledge(Layout(inner.system, read_groups(inner.system))), inner
    return system.memo["mixed"]


class MixedFit(Fitted):
    """With `known`, each component's dynamics and all parameters, nothing is estimated."""

    def __init__(self, system: System, settings: Settings, known: tuple[list[Any], Floats] | None = None) -> None:
        self.system = system
        self.knowledge, self.inner = prepared(system)
        del system.memo["mixed"]
        self.layout = self.knowledge.layout
        self.maximum = (
            restore(self.knowledge, *known, settings.clock) if known else estimate(self.knowledge, settings.clock)
        )
        self.posterior = self.maximum.posterior
        self.model, self.parameters = self.posterior.model, self.posterior.parameters

    @cached_property
    def slope_nodes(self) -> list[Ints]:
        """For each group, (responses, incomplete predictors): the nodes that `with_slopes` adds."""
        shapes = [(len(placed.group.responses), len(placed.group.predictors)) for placed in self.layout.groups]
        ends = self.model.nodes + np.cumsum([0, *(k * count for k, count in shapes)])
        return [
            np.arange(first, last).reshape(shape) for first, last, shape in zip(ends, ends[1:], shapes, strict=False)
        ]

    def with_slopes(self, model: Model) -> Model:
        """The model with a node for the error in each slope of an incomplete predictor, to first order."""
        if not (added := sum(nodes.size for nodes in self.slope_nodes)):
            return model
        model = model.with_nodes(added, shared=True)
        for placed, nodes in zip(self.layout.groups, self.slope_nodes, strict=True):
            errors, k = model.components[placed.component], len(nodes)
            values = (errors.design @ np.pad(self.posterior.mean, (0, added)) + errors.offset).reshape(errors.rows, -1)
            places = np.arange(errors.rows)[:, None, None] * errors.process.channels + np.arange(k)[:, None]
            data, rows, columns = (part.ravel() for part in np.broadcast_arrays(-values[:, None, k:], places, nodes))
            design = errors.design + from_entries(data, rows, columns, errors.design.shape)
            model = model.with_component(placed.component, replace(errors, design=design))
        model.evidence.precision[-added:] = 1e-8
        return model

    @cached_property
    def uncertainty(self) -> Posterior:
        """The posterior whose covariance allows for every coefficient. Its mean is not the estimate."""
        model = self.with_slopes(replace(self.model, evidence=self.posterior.evidence))
        return self.posterior if model.nodes == self.model.nodes else posterior_at(Analysis(model), self.parameters)

    @cached_property
    def small_sample(self) -> list[Floats]:
        """For each group, (2, responses): the factor that undoes the downward bias of a variance, and its df."""
        found = []
        for placed, supports in zip(self.layout.groups, self.knowledge.supports, strict=True):
            process = self.model.components[placed.component].process
            observations, rank = np.array([(support.observations, support.rank) for support in supports], dtype=float).T
            # Estimated correlations lower the fitted variance, and then add errors of their own to a cell.
            correlations = process.responses - 1 + process.order
            df = np.maximum(observations - rank - len(placed.group.predictors) - correlations, 1.0)
            counted = observations - rank * self.layout.restricted
            found.append(np.array([(counted + correlations) / df, df]))
        return found

    def cell_corrections(self) -> Floats:
        """`small_sample` for each cell, (2, cells)."""
        found = np.array([[1.0], [np.inf]]).repeat(len(self.layout.cell_centre), axis=1)
        for placed, corrections in zip(self.layout.groups, self.small_sample, strict=True):
            rows, responses = np.nonzero(placed.cells >= 0)
            found[:, placed.cells[rows, responses]] = corrections[:, responses]
        return found

    def unconstrained(self) -> Model:
        """The model given the observed cells alone."""
        base, chosen = self.layout.model.evidence, self.knowledge.open
        precision, shift = base.precision + OPEN_PRECISION * chosen, OPEN_PRECISION * chosen * self.posterior.mean
        return replace(self.model, evidence=replace(base, precision=precision, shift=shift))

    @cached_property
    def normal(self) -> CellNormal:
        count = len(self.layout.cell_centre)
        inflation, df = self.cell_corrections()
        variance = self.uncertainty.variances()[:count] * inflation
        return CellNormal(self.knowledge, self.posterior.mean, variance, df, self.knowledge.undetermined, self._prior)

    def _prior(self) -> tuple[Floats, Sparse]:
        model, evidence = self.unconstrained(), self.posterior.evidence
        same = self.knowledge.is_exact and not len(evidence.targets)
        mean = self.posterior.mean if same else posterior_at(Analysis(model), self.parameters).mean
        model = self.with_slopes(model)
        precision = model.precision(self.parameters) / self.cell_corrections()[0].mean()
        return np.pad(mean, (0, model.nodes - len(mean))), precision

    def coefficients(self, parameters: Floats, nodes: Floats) -> Coefficients:
        found: Coefficients = {}
        for placed in self.layout.groups:
            group, table = placed.group, self.layout.coefficients(placed, parameters, nodes)
            names = (*group.names, *(piece.label for piece in group.predictors))
            for piece, row in zip(group.responses, table.tolist(), strict=True):
                found |= {(group.line, piece.label, name): value for name, value in zip(names, row, strict=True)}
        return found

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        if system is self.system:
            return MixedDistribution(self.normal, self.inner, settings, self._sampler)
        from emdsl.families.mixed.saved import SavedModel

        return SavedModel([self.to_record()]).conditional(system, settings)

    def _sampler(self, values: Floats) -> Sampler:
        from emdsl.families.mixed.sampler import MixedSampler

        return MixedSampler(self, values)

    def summary(self, settings: Settings) -> FitSummary:
        from emdsl.families.mixed.summary import summary_of

        return summary_of(self)

    def to_record(self) -> dict[str, Any]:
        from emdsl.families.mixed.record import record_of

        return record_of(self)

    def resampler(self, settings: Settings) -> Resampler:
        from emdsl.families.mixed.bootstrap import UnitBootstrap

        return UnitBootstrap(self, settings)

    @cached_property
    def given_cells(self) -> Analysis:
        """For the effects and coefficients, given every cell."""
        model = replace(self.model, evidence=self.knowledge.exact_evidence().without_equalities())
        return Analysis(model, np.arange(model.nodes) < len(self.layout.cell_centre))

    def nodes_of(self, values: Floats) -> Floats:
        """(nodes,) from the inner cells on the data's scale, with zeros for all other nodes."""
        layout = self.layout
        scaled = (to_working(layout.system.cells.link, values) - layout.cell_centre) / layout.cell_spread
        return np.pad(np.where(layout.modelled, scaled, 0.0), (0, self.model.nodes - len(scaled)))

    def deviance(self, values: Floats, settings: Settings) -> float:
        posterior = posterior_at(self.given_cells, self.parameters)
        best = MixedDistribution(self.normal, self.inner, settings).inner_estimates(settings.level).value
        given = best.copy()
        given[self.inner.index] = np.where(values == self.inner.values(best), best[self.inner.index], values)
        with np.errstate(invalid="ignore"):
            distances = [
                posterior.squared_distance(posterior.mean_given(self.nodes_of(cells))) for cells in (given, best)
            ]
        return distances[0] - distances[1]
