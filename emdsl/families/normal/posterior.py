"""Data augmentation for the normal model of `method em`."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal.cells import NormalCells
from emdsl.families.normal.estep import Expectation
from emdsl.families.normal.information import Information
from emdsl.families.normal.iterate import Maximum
from emdsl.families.normal.model import Statistics, ZeroVariance
from emdsl.families.normal.summary import named_coefficients
from emdsl.inference.estimates import Coefficients
from emdsl.numerics.arrays import NO_INDEX, Floats
from emdsl.sampling.augmentation import DataAugmentation, State, refuse_undetermined
from emdsl.sampling.walk import Conditional, Walk


class JointPosterior(DataAugmentation):
    """The parameters are `theta` of a `FactoredNormal`."""

    def __init__(self, maximum: Maximum, information: Information | None, cells: NormalCells) -> None:
        step, frame, spread = maximum.step, maximum.normal.frame, cells.completion.spread
        frame.jobs = 1  # the draws themselves are spread over the cores
        self.normal, self.theta, self.known = maximum.normal, step.theta, step.known
        self.root = np.zeros((len(self.theta), 0)) if information is None else information.root
        refuse_undetermined(frame.system, cells.undetermined() | np.isnan(spread.variance))
        walk = Walk(
            replace(frame.system, constraints=maximum.constraints),
            NO_INDEX if self.known is None else self.known.rows,
            spread.value,
            frame.on_link_scale(step.free_means),
            step.cell_precision,
        )
        super().__init__(walk, 0.9 if information is None else information.rate, maximum.notices)

    def first_parameters(self, generator: np.random.Generator) -> Floats:
        return self.theta + self.root @ generator.standard_normal(self.root.shape[1])

    def next_parameters(self, values: Floats, generator: np.random.Generator) -> Floats:
        frame = self.normal.frame
        statistics = Statistics(frame.products(frame.standardised(values)), frame.row_counts)
        try:
            return self.normal.draw_parameters(statistics, generator)
        except ZeroVariance as singular:
            name = frame.names[self.normal.regressions[singular.regression].response]
            message = f"too few rows observe `{name}` for its posterior to exist; model fewer columns"
            raise EstimationError(message) from None

    def conditional(self, parameters: Floats) -> Conditional:
        step, frame = Expectation(self.normal, parameters, self.known), self.normal.frame
        return Conditional(
            frame.on_link_scale(step.free_means),
            cache(step.cell_precision),
            lambda generator: frame.on_link_scale(step.draw(generator)),
        )

    def coefficients(self, state: State) -> Coefficients:
        return named_coefficients(self.normal, state.parameters)
