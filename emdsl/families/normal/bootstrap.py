"""Refits of the normal model on rows drawn with replacement."""

from __future__ import annotations

from functools import partial

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal.cells import NormalCells, complete
from emdsl.families.normal.estep import Expectation
from emdsl.families.normal.fit import NormalFit
from emdsl.families.normal.information import differenced
from emdsl.families.normal.iterate import NotConverged, maximise_from
from emdsl.families.normal.model import Statistics, ZeroVariance
from emdsl.families.normal.summary import named_coefficients
from emdsl.family import Resampler
from emdsl.inference.estimates import Coefficients
from emdsl.numerics.arrays import Floats
from emdsl.optimise.least_squares import direct_first
from emdsl.sampling.bootstrap import cells_in_totals, row_counts
from emdsl.settings import Settings


class NormalResampler(Resampler):
    """Rows that a total ties together keep their weight. What they would add to the spread is drawn as a normal."""

    def __init__(self, fit: NormalFit, settings: Settings) -> None:
        self.maximum, self.settings, maximum = fit.maximum, settings, fit.maximum
        frame, step = maximum.normal.frame, maximum.step
        cells = direct_first(partial(NormalCells, fit.uncertainty, maximum.constraints, fit.parameters), settings)
        self.inflation, self.df, squares = cells.inflation, cells.df, frame.cell_spread**2
        self.variance = cells.completion.spread.variance * self.inflation
        with_parameters = cells.completion.with_parameters(cells.added() * squares, step.variances * squares)
        self.fitted_variance = with_parameters.variance * self.inflation
        self.kept = np.zeros(len(frame.order), dtype=bool)
        self.kept[frame.cell_row[cells_in_totals(fit.system) & frame.has_equation]] = True
        root = fit.parameters.root
        self.tied_root = None if root is None or not self.kept.any() else self._tied_root(root)

    def _tied_root(self, root: Floats) -> Floats:
        """A root of V J V, where V is the parameters' covariance and J the information in the kept rows."""
        normal, step, counts = self.maximum.normal, self.maximum.step, self.kept * 1.0

        def expect(theta: Floats) -> Statistics:
            self.settings.clock.remaining()
            return Expectation(normal, theta, step.known, counts).summarise()[0]

        information = differenced(normal, step.theta, root, len(counts), expect)
        shares, directions = np.linalg.eigh((information + information.T) / 2)
        return root @ (directions * np.sqrt(np.clip(shares, 0.0, 1.0))) @ directions.T

    def replicate(self, generator: np.random.Generator) -> tuple[Floats, Coefficients]:
        start, counts = self.maximum, row_counts(self.kept, generator)
        try:
            step = maximise_from(start.normal, start.constraints, start.step.theta, self.settings.clock, counts).step
        except (ZeroVariance, NotConverged, np.linalg.LinAlgError):
            raise EstimationError("the replicate's likelihood has no maximum") from None
        if self.tied_root is not None:
            move = self.tied_root @ generator.standard_normal(self.tied_root.shape[1])
            step = Expectation(start.normal, step.theta + move, step.known)
        completion = direct_first(
            lambda chosen: complete(step, start.constraints, chosen, self.inflation), self.settings
        )
        return completion.medians, named_coefficients(start.normal, step.theta)
