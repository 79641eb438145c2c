"""Least-squares refits on rows drawn with replacement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.families.least_squares.fit import LeastSquaresFit, coefficients_by_name
from emdsl.family import Resampler
from emdsl.inference.estimates import Coefficients
from emdsl.inference.hessian import conditional_variances
from emdsl.numerics.arrays import Floats
from emdsl.optimise.least_squares import least_squares
from emdsl.sampling.bootstrap import cells_in_totals, row_counts
from emdsl.settings import Settings

UNDRAWN = 1e-8  # the weight of a row that was not drawn: enough to impute its cells, too little to move the fit


class LeastSquaresResampler(Resampler):
    def __init__(self, fit: LeastSquaresFit, settings: Settings) -> None:
        lowered, optimum = fit.lowered, fit.optimum
        self.system = replace(fit.system, cells=replace(fit.system.cells, start=lowered.scale.to_data(optimum.x)))
        self.settings, self.df, self.tied = settings, fit.df, cells_in_totals(fit.system)
        self.variance = conditional_variances(lowered.problem, optimum) * lowered.scale.spread**2 * fit.variance

    def replicate(self, generator: np.random.Generator) -> tuple[Floats, Coefficients]:
        system, equations = self.system, []
        counts: dict[int, Floats] = {}  # by the length of the response: `twoway` resamples cells, the others rows
        for equation in system.equations:
            height = len(system.columns[equation.response.column].values)
            if height not in counts:
                kept = np.zeros(height, dtype=bool)
                for column in system.columns.values():
                    if len(column.values) == height:
                        kept[column.missing[self.tied[column.cells]]] = True
                counts[height] = np.maximum(row_counts(kept, generator), UNDRAWN)
            equations.append(
                replace(equation, weights=counts[height] * (1.0 if equation.weights is None else equation.weights))
            )
        backend = "direct" if self.settings.backend == "auto" else self.settings.backend
        lowered, optimum = least_squares(
            replace(system, equations=tuple(equations)), replace(self.settings, backend=backend)
        )
        return lowered.scale.to_data(optimum.x), coefficients_by_name(lowered, optimum.x)
