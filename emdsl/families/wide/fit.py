"""The shrunk normal model as `method em` reports a fit: means, covariances, coefficients and a bootstrap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.compile.equations import INTERCEPT
from emdsl.families.mixture.cells import Completion
from emdsl.families.mixture.components import Conditioner, Mixtures, blocks_of
from emdsl.families.mixture.copula import normal_moments
from emdsl.families.mixture.fit import MixtureCells, MixtureFit
from emdsl.families.mixture.model import Forecast
from emdsl.families.mixture.variables import table_of
from emdsl.family import Resampler
from emdsl.inference.estimates import Coefficients, FitSummary, Likelihood, Regression
from emdsl.ir.system import Piece
from emdsl.ir.transforms import data_slope, to_data, to_working
from emdsl.numerics.arrays import Floats
from emdsl.settings import Settings

MOST_REPORTED = 500  # columns. With more, the coefficients are not listed


class WideFit(MixtureFit):
    def summary(self, settings: Settings) -> FitSummary:
        coding, normal = self.model.ensemble.coding, self.training.normal
        responses = {equation.response.column for equation in self.system.equations}
        members = [at for at in coding.numbers if coding.coders[at].variable.name in responses]
        coders, columns = [coding.coders[at] for at in members], [coding.spans[at].start for at in members]
        centres, spreads = (np.array([getattr(coder, name) for coder in coders]) for name in ("centre", "spread"))
        likelihood = Likelihood(
            self._log_likelihood(spreads) if len(members) == len(coding.coders) else None,
            0,
            tuple(Piece(coder.variable.name, coder.variable.link).label for coder in coders),
            centres + spreads * normal.means[0, columns],
            normal.covariances[0][np.ix_(columns, columns)] * np.outer(spreads, spreads),
        )
        return replace(super().summary(settings), regressions=self.regressions(normal), likelihood=likelihood)

    def _log_likelihood(self, spreads: Floats) -> float:
        """Of the observed cells of all the rows, on their link scale."""
        matrix = self.model.ensemble.coding.encode(table_of(self.system).values)
        deviance = sum(map(Conditioner(self.training.normal).deviance, blocks_of(matrix, 1)))
        return -deviance / 2 - float(np.isfinite(matrix).sum(axis=0) @ np.log(np.sqrt(2 * np.pi) * spreads))

    def regressions(self, normal: Mixtures) -> tuple[Regression, ...]:
        """Each numeric response on the other columns. A product of columns is not in the model, and gets NaN."""
        if len(self.system.equations) > MOST_REPORTED:
            return ()
        coding, precision = self.model.ensemble.coding, np.linalg.inv(normal.covariances[0])
        written = set(self.system.equations[0].names)
        # Each term's change of the coordinates, and the coordinates where all the terms are 0.
        changes, origin = {}, np.zeros(len(precision))
        for coder, span in zip(coding.coders, coding.spans, strict=True):
            name = coder.variable.name
            if coder.points is None:
                origin[span] = -coder.centre / coder.spread
                changes[Piece(name, coder.variable.link).label] = span, np.array([1 / coder.spread])
                continue
            terms = [f"{name}[{level}]" for level in coder.variable.levels]
            origin[span] = coder.points[np.argmin([term in written for term in terms])]
            changes |= {term: (span, point - origin[span]) for term, point in zip(terms, coder.points, strict=True)}
        regressions = []
        for equation in self.system.equations:
            if equation.response.label in changes:
                span, (unit,) = changes[equation.response.label]
                slopes = -precision[span.start] / precision[span.start, span.start] / unit
                estimates = {term: slopes[where] @ change for term, (where, change) in changes.items()}
                estimates[INTERCEPT] = slopes @ (origin - normal.means[0])
                values = np.array([estimates.get(term, np.nan) for term in equation.names])
                regressions.append(
                    Regression(equation.response.label, equation.line, equation.names, values, values * np.nan)
                )
        return tuple(regressions)

    def resampler(self, settings: Settings) -> Resampler:
        return WideBootstrap(self, settings)


class WideBootstrap(Resampler):
    """Refits at the chosen shrinkage. Constraints cut a cell's move in the same ratio as they cut its error."""

    def __init__(self, fit: WideFit, settings: Settings) -> None:
        system, self.fit, self.coding = fit.system, fit, fit.model.ensemble.coding
        self.forecast = Forecast(fit.model, table_of(system), settings)
        given = MixtureCells(system, [self.forecast], settings).estimates(settings.level)
        free = Completion(system, [self.forecast]).free_estimates(settings.level, settings)
        self.working, self.values = to_working(system.cells.link, given.value), given.value
        self.ratios = np.nan_to_num(np.divide(given.se, free.se, out=np.zeros(len(free.se)), where=free.se > 0))
        for cells in (system.columns[name].cells for name in system.columns if system.kind(name).levels):
            self.ratios[cells] = 0.0
        self.means, deviations = self._moments(fit.training.normal)
        with np.errstate(divide="ignore", invalid="ignore"):
            unmoved = given.se / data_slope(system.cells.link, self.working)
        self.variance, self.df = np.where(self.ratios > 0, self.ratios * deviations, unmoved) ** 2, fit.rows - 1.0

    def _moments(self, normal: Mixtures) -> Floats:
        """(2, cells): means from the column's centre, and standard deviations, on the link scale."""
        cells, by_cell = self.forecast.table.cells, np.zeros((2, len(self.values)))
        moments = normal_moments(self.coding, np.ones(len(self.coding.owner)), normal, self.forecast.rows)
        by_cell[:, cells[cells >= 0]] = (moments * [coder.spread for coder in self.coding.coders])[:, cells >= 0]
        return by_cell

    def replicate(self, generator: np.random.Generator) -> tuple[Floats, Coefficients]:
        sample, shrunk = self.fit.training.sample, self.fit.training.shrunk
        assert shrunk is not None
        weights = sample.weights * generator.exponential(size=len(sample.weights))
        normal = shrunk.refitted(replace(sample, weights=weights / weights.mean()))
        working = self.working + self.ratios * (self._moments(normal)[0] - self.means)
        coefficients = {key: value for one in self.fit.regressions(normal) for key, value in one.by_name().items()}
        return to_data(self.fit.system.cells.link, working), coefficients
