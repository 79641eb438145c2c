"""Data augmentation for a table of totals: the nodes given the cells, the variances given both, and then the cells."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from emdsl.conditioning import Conditioned
from emdsl.families.nested.model import NestedModel
from emdsl.family import Sampler
from emdsl.inference.estimates import Coefficients
from emdsl.ir.functions import VectorFunction, stack
from emdsl.ir.system import System
from emdsl.numerics.arrays import NO_INDEX, Floats, Mask, Sparse, row_sums
from emdsl.numerics.raking import Polytope
from emdsl.presolve.linear import term_ranges
from emdsl.presolve.sums import express
from emdsl.sampling.augmentation import refuse_undetermined
from emdsl.sampling.walk import Conditional, Walk
from emdsl.settings import Settings

if TYPE_CHECKING:
    from emdsl.families.nested.fit import NestedFit

# The cells start at their means, which vary too little. Until they have spread, the variances keep their first draw.
SPREADING_STEPS = 30


class NestedSampler(Sampler):
    """A state is the merged cells and the nodes. The walk moves the finest cells, and the totals follow from them."""

    steps = 2 * SPREADING_STEPS

    def __init__(self, fit: NestedFit, conditioned: Conditioned) -> None:
        self.model, self.parameters, self.information = fit.model, fit.parameters, fit.information
        model, modelled = self.model, np.isin(np.arange(fit.model.count), fit.model.open_cells)
        refuse_undetermined(model.reduced, conditioned.undetermined)
        finest, self.kept, self.expansion, self.shift = _without_totals(model.reduced, modelled)
        self.places = np.searchsorted(self.kept, model.open_cells)
        first = self._given(self.parameters, fit.nodes)
        self.walk = Walk(finest, NO_INDEX, conditioned.mean[self.kept], first.mean, first.precision)

    def _given(self, parameters: Floats, nodes: Floats) -> Conditional:
        model, (mean, precision) = self.model, np.zeros((2, len(self.kept)))
        mean[self.places] = (model.matrix @ nodes)[model.open_rows]
        precision[self.places] = model.precisions(parameters)[model.open_rows]
        diagonal = partial(sparse.diags_array, precision, format="csr")
        return Conditional(mean, diagonal, partial(_independent, mean, precision))

    def chain(self, generator: np.random.Generator, settings: Settings) -> Iterator[tuple[Floats, Floats]]:
        model, values = self.model, self.walk.start
        parameters = generator.multivariate_normal(self.parameters, np.linalg.inv(self.information), method="eigh")
        for step in count():
            settings.clock.remaining()
            target, precisions = model.completed_target(self._merged(values)), model.precisions(parameters)
            # The fit to targets that are disturbed by their own errors is an exact draw.
            nodes = model.nodes_given(precisions, target + generator.standard_normal(len(target)) / precisions**0.5)[0]
            if step >= SPREADING_STEPS:
                squares = (np.append(model.matrix @ nodes, nodes) - target) ** 2
                parameters = _next_parameters(model, parameters, squares, generator)
            values = self.walk.step(values, self._given(parameters, nodes), generator)
            yield self._merged(values), nodes

    def _merged(self, values: Floats) -> Floats:
        return self.shift + self.expansion @ values

    def cells(self, state: tuple[Floats, Floats], settings: Settings) -> Floats:
        cells = self.model.system.cells
        return np.clip(self.model.expanded(state[0]), cells.lower, cells.upper)

    def coefficients(self, state: tuple[Floats, Floats]) -> Coefficients:
        equation, values = self.model.equation, self.model.to_coefficients() @ state[1]
        names = ((equation.line, equation.response.label, name) for name in equation.names)
        return dict(zip(names, values.tolist(), strict=True))


def _independent(mean: Floats, precision: Floats, generator: np.random.Generator) -> Floats:
    return mean + generator.standard_normal(len(mean)) / np.sqrt(np.where(precision > 0, precision, np.inf))


def _next_parameters(model: NestedModel, parameters: Floats, squares: Floats, generator: np.random.Generator) -> Floats:
    """A Metropolis step for each, given the squared deviations."""
    parameters, scaled_squares = parameters.copy(), squares * model.precisions(parameters)
    for at, feature in enumerate(model.features.T):
        prior, gap = model.prior_precision[at], parameters[at] - model.prior_mean[at]
        move = 2.4 * generator.standard_normal() / np.sqrt(feature @ feature / 2 + prior)
        moved = scaled_squares * np.exp(-move * feature)
        rise = move * feature.sum() + (moved - scaled_squares).sum() + prior * move * (move + 2 * gap)
        if rise / 2 < generator.exponential():
            parameters[at], scaled_squares = parameters[at] + move, moved
    return parameters


def _without_totals(system: System, modelled: Mask) -> tuple[System, np.ndarray, Sparse, Floats]:
    """The system of the cells that are kept, those cells, and the map back, as `express` gives them.

    A total's bound becomes a row, unless the bounds on its parts imply it.
    """
    rows, cells = system.constraints, system.cells
    equal = rows.take(np.flatnonzero(rows.is_equality))
    kept, expansion, shift = express(equal.function.linear, equal.lower - equal.function.constant, ~modelled)
    matrix = sparse.csr_array(rows.function.linear @ expansion)
    matrix.eliminate_zeros()
    left = replace(rows, function=VectorFunction(rows.function.value(shift), matrix))
    left = left.take(np.flatnonzero(np.diff(matrix.indptr)))

    ends = term_ranges(Polytope(expansion, cells.lower, cells.upper, cells.lower[kept], cells.upper[kept]))
    least, most = (shift + row_sums(expansion, terms) for terms in ends)
    bounded = np.flatnonzero((least < cells.lower) | (most > cells.upper))
    if len(bounded):
        both = rows.take(np.zeros(len(left) + len(bounded), dtype=int))  # any origin will do, as none is reported
        left = replace(
            both,
            function=stack([left.function, VectorFunction(shift[bounded], expansion[bounded])], len(kept)),
            lower=np.append(left.lower, cells.lower[bounded]),
            upper=np.append(left.upper, cells.upper[bounded]),
        )
    return replace(system, cells=cells.take(kept), constraints=left), kept, expansion, shift
