"""Refits of the normal model on rows drawn with replacement."""

from __future__ import annotations

from functools import partial

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal.cells import complete
from emdsl.families.normal.fit import NormalFit
from emdsl.families.normal.iterate import NotConverged, maximise_from
from emdsl.families.normal.model import ZeroVariance
from emdsl.families.normal.summary import named_coefficients
from emdsl.family import Resampler
from emdsl.inference.estimates import Coefficients
from emdsl.numerics.arrays import Floats
from emdsl.optimise.least_squares import direct_first
from emdsl.sampling.bootstrap import cells_in_totals, row_counts
from emdsl.settings import Settings


class NormalResampler(Resampler):
    def __init__(self, fit: NormalFit, settings: Settings) -> None:
        self.maximum, self.settings = fit.maximum, settings
        regression, frame = fit.maximum.normal.regression_of_cells(), fit.maximum.normal.frame
        spread = direct_first(partial(complete, fit.maximum.step, fit.maximum.constraints), settings).spread
        self.variance, self.df = spread.variance * fit.parameters.inflation[regression], fit.parameters.df[regression]
        self.kept = np.zeros(len(frame.order), dtype=bool)
        self.kept[frame.cell_row[cells_in_totals(fit.system) & frame.has_equation]] = True

    def replicate(self, generator: np.random.Generator) -> tuple[Floats, Coefficients]:
        start, counts = self.maximum, row_counts(self.kept, generator)
        try:
            found = maximise_from(start.normal, start.constraints, start.step.theta, self.settings.clock, counts)
        except (ZeroVariance, NotConverged, np.linalg.LinAlgError):
            raise EstimationError("the replicate's likelihood has no maximum") from None
        values = direct_first(partial(complete, found.step, found.constraints), self.settings).spread.value
        return values, named_coefficients(found.normal, found.step.theta)
