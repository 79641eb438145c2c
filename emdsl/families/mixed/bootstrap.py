"""The bootstrap of dependent rows draws whole units with replacement: series, or clusters.

Each replicate estimates the variances and the coefficients that units share. With those, it fills the real table.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from emdsl.errors import UsageError
from emdsl.families.mixed.analysis import Analysis
from emdsl.families.mixed.distribution import MixedDistribution
from emdsl.families.mixed.maximise import maximise, posterior_at
from emdsl.families.mixed.units import FEWEST_UNITS, SHARED, Units
from emdsl.family import Resampler
from emdsl.inference.estimates import Coefficients
from emdsl.ir.transforms import data_slope, to_working
from emdsl.numerics.arrays import Floats, Sparse, joined
from emdsl.settings import Settings

if TYPE_CHECKING:
    from emdsl.families.mixed.fit import MixedFit

TOLERANCE = 0.01  # in log-likelihood, for each parameter


class UnitBootstrap(Resampler):
    def __init__(self, fit: MixedFit, settings: Settings) -> None:
        self.fit, self.settings = fit, settings
        self.model = replace(fit.model, evidence=fit.posterior.evidence)
        self.units = Units(fit.layout, self.model)
        if self.units.count < FEWEST_UNITS:
            raise UsageError(
                f"line {fit.system.equations[0].line}: the bootstrap resamples whole series or clusters, and needs at "
                f"least {FEWEST_UNITS}; this table has {self.units.count}. Use --se hessian or --se bayes"
            )
        fixed = np.zeros(self.model.nodes, dtype=bool)
        fixed[joined([placed.coefficients.ravel() for placed in fit.layout.groups], int)] = True
        self.resampled = fixed & (self.units.owner == SHARED)
        # Where units have coefficients of their own, the intercept is one unit's, and no replicate can stand for it.
        self.held = self.resampled & ~fit.knowledge.open
        if (fixed & ~self.resampled).any() or len(fit.knowledge.rows):
            self.resampled &= self._slopes()
            self.held &= self.resampled
        self.tied = Analysis(self.model, self.held)
        free = fit.unconstrained()
        self.loose = self.tied if fit.knowledge.is_exact and not len(fit.knowledge.rows) else Analysis(free, self.held)

        found = self._distribution(fit.parameters, fit.posterior.mean).estimates(settings.level)
        link = fit.system.cells.link
        with np.errstate(all="ignore"):
            self.variance = np.nan_to_num(found.se / data_slope(link, to_working(link, found.value))) ** 2
        self.df = fit.normal.df[fit.inner.index]

    def _slopes(self) -> np.ndarray:
        """(nodes,): the coefficients of numeric terms."""
        found = np.zeros(self.model.nodes, dtype=bool)
        for placed in self.fit.layout.groups:
            terms = placed.group.terms
            numeric = joined(
                [np.full(len(term.names), bool(term.pieces) and term.codes is None) for term in terms], bool
            )
            found[placed.coefficients[:, numeric]] = True
        return found

    def _distribution(self, parameters: Floats, nodes: Floats, variances: bool = True) -> MixedDistribution:
        fit, posterior = self.fit, posterior_at(self.tied, parameters, held=nodes)
        inflation = fit.cell_corrections()[0]

        def prior() -> tuple[Floats, Sparse]:
            free = np.flatnonzero(~self.held)
            mean = posterior.mean if self.loose is self.tied else posterior_at(self.loose, parameters, held=nodes).mean
            return mean[free], self.loose.model.precision(parameters)[free][:, free] / inflation.mean()

        variance = posterior.variances()[: len(inflation)] * inflation if variances else fit.normal.variance
        normal = replace(fit.normal, mean=posterior.mean, variance=variance, prior=prior)
        return MixedDistribution(normal, fit.inner, self.settings)

    def replicate(self, generator: np.random.Generator) -> tuple[Floats, Coefficients]:
        fit, count = self.fit, self.units.count
        model, original, reached = self.units.take(np.sort(generator.integers(count, size=count)))
        start = posterior_at(Analysis(model), fit.parameters)
        found = maximise(start, TOLERANCE * len(fit.parameters), self.settings.clock).posterior
        nodes, new = fit.posterior.mean.copy(), self.resampled[original] & reached
        nodes[original[new]] = found.mean[new]
        values = self._distribution(found.parameters, nodes, variances=False).estimates(self.settings.level).value
        # A coefficient that was not resampled is NaN, and keeps the standard error of the fit.
        return values, fit.coefficients(found.parameters, np.where(self.resampled, nodes, np.nan))
