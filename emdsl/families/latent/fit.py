"""Fit the chain to a system."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from emdsl.errors import EstimationError, TimeLimitError, UsageError
from emdsl.families.latent import parameters, summary
from emdsl.families.latent.cases import build_cases, cell_bounds
from emdsl.families.latent.cells import LatentCells, LatentSampler
from emdsl.families.latent.copula import correlation_matrix
from emdsl.families.latent.estimates import Predictive
from emdsl.families.latent.information import covariance_root, exact_work
from emdsl.families.latent.likelihood import Evidence, Likelihood
from emdsl.families.latent.maximise import Maximum, Metric, maximise
from emdsl.families.latent.parameters import Estimate
from emdsl.families.latent.priors import choose_prior, is_joint, rows_seen, starting_values, unseen_terms
from emdsl.families.latent.specify import Specification, without_aliases
from emdsl.families.latent.windows import in_identity
from emdsl.family import CellDistribution, Fitted, Resampler, load_family
from emdsl.inference import estimates
from emdsl.inference.estimates import Coefficients, FitSummary
from emdsl.ir.kinds import censored_cells
from emdsl.ir.transforms import data_slope, to_working
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats, reciprocal
from emdsl.settings import Settings

FEW_PARAMETERS = 32
EXACT_WORK = 4e8  # array entries; the observed information then takes a few seconds
RANDOM_DIRECTIONS = 16
LARGEST_SE = 30.0  # of a standardised coefficient; beyond it the likelihood is taken to have no maximum


class LatentFit(Fitted):
    def __init__(self, specification: Specification, settings: Settings) -> None:
        system = self.system = specification.system
        self.blocks, self.clock = specification.blocks, settings.clock
        self._in_every_block = np.asarray(np.all(specification.block_rows, axis=0))
        model = specification.model()
        positions = np.flatnonzero(np.any(specification.block_rows, axis=0))
        cases = build_cases(system, model, cell_bounds(system, model.windows, censoring_only=True), positions)
        model = self.model = without_aliases(model, cases)
        weights = np.ones(len(positions)) if system.sample_weights is None else system.sample_weights[positions]
        evidence, start = Evidence(model, cases), starting_values(model, cases)
        size = model.parameter_count
        self.tolerance = 1e-12 if evidence.is_exact and size <= FEW_PARAMETERS else 1e-5 * size * max(1, size / 50)

        self.shrunk = self._with_empty_levels(evidence)
        amounts = (index for index in np.flatnonzero(model.has_variance).tolist() if is_joint(model, index))
        self.unseen = {index: unseen_terms(model, cases, index) for index in amounts}
        while True:
            prior = choose_prior(model, cases, self.shrunk, self.unseen)
            self.likelihood = Likelihood(evidence, prior, weights / weights.mean())
            self.maximum = maximise(self.likelihood, start, settings.clock, self.tolerance)
            if not (more := self._runaways(self.maximum) - self.shrunk):
                break
            self.shrunk |= more
        if not self.maximum.converged:
            names = listing(f"`{window.column}`" for window in model.windows)
            raise EstimationError(
                f"line {self.blocks[0].line}: the fit of {names} did not converge; simplify the model"
            )
        seen, used = rows_seen(model, cases), np.array([len(regression.predictors) for regression in model.regressions])
        df = np.maximum(seen - used, np.minimum(np.maximum(seen / 2, 1.0), 3.0))
        inflation = np.where(model.has_variance, np.maximum(seen / df, 1.0), 1.0)
        self.estimate = Estimate(model, self.maximum.point.step.theta, df, inflation, self._directions)

    def _with_empty_levels(self, evidence: Evidence) -> set[int]:
        """The regressions of ordered columns with a level that is never observed, whose cut points would meet."""
        found = set()
        for index, regression in enumerate(self.model.regressions):
            window = self.model.windows[self.model.window_of[regression.variable]]
            if window.ordered and not regression.has_variance:
                values = self.system.columns[window.column].values[evidence.cases.position]
                distinct = np.unique(
                    values[~np.isnan(values) & (evidence.cases.regression[:, regression.variable] == index)]
                )
                if len(np.unique(window.outcome_of(distinct))) < len(window.outcomes):
                    found.add(index)
        return found

    def _runaways(self, maximum: Maximum) -> set[int]:
        """The regressions without a prior in which the data leave some coefficient free to grow without limit."""
        inverses, found = iter(Metric(self.likelihood.curvatures(maximum.point)).inverses), set()
        for index, regression in enumerate(self.model.regressions):
            variances = np.diag(next(inverses))
            spread = np.sqrt(maximum.point.step.values.variances[index])
            if regression.has_variance:
                variances = np.append(variances, next(inverses))
            free = ~np.isfinite(variances) | (variances > LARGEST_SE**2)
            collinear = (
                regression.has_variance and not self.likelihood.evidence.cases.bounded[:, regression.variable].any()
            )
            if collinear:
                # Least squares has a maximum however alike its predictors are, unless one is never seen to vary.
                free = variances > 1e8
            if not is_joint(self.model, index) and (free.any() or not maximum.converged or spread > 1e3):
                found.add(index)
        return found

    @cached_property
    def _is_exact(self) -> bool:
        return self.model.parameter_count <= FEW_PARAMETERS or exact_work(self.likelihood) <= EXACT_WORK

    def _root(self, exact: bool) -> Floats:
        weighted = self.system.sample_weights is not None
        return covariance_root(self.likelihood, self.maximum.point, exact, weighted, self.clock)

    @cached_property
    def root(self) -> Floats:
        """(parameters, parameters): a square root of the covariance."""
        return self._root(self._is_exact)

    def _directions(self) -> Floats:
        size = self.model.parameter_count
        if size <= FEW_PARAMETERS:
            return self.root.T
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (RANDOM_DIRECTIONS, size))
        return signs @ self.root.T / np.sqrt(RANDOM_DIRECTIONS)

    @cached_property
    def has_only_ranges(self) -> bool:
        """Whether least squares still estimates the equations as they are written."""
        system = self.system
        # Under an identity among its columns, the normal model can take thousands of steps to settle.
        return (
            not system.features()
            and not any(in_identity(system, name) for name in self.model.index)
            and all(
                window.score is not None and not len(censored_cells(system, window.column))
                for window in self.model.windows
            )
        )

    @property
    def notices(self) -> list[Notice]:
        shrunk = set(self.shrunk)
        for index, unseen in self.unseen.items():
            terms = {self.model.names[at] for at in self.model.regressions[index].predictors[unseen]}
            # The model's own indicators of other responses are often empty in some corner, and always have a prior.
            if terms and terms.isdisjoint(self.model.covariates.indicators):
                shrunk.add(index)
        if not shrunk:
            return []
        regressions = [self.model.regressions[index] for index in sorted(shrunk)]
        names = dict.fromkeys(
            f"`{self.model.windows[self.model.window_of[regression.variable]].column}`" for regression in regressions
        )
        message = (
            f"line {self.blocks[regressions[0].block].line}: the data alone do not bound the coefficients of "
            f"{listing(names)}, as when a level is never seen or is predicted perfectly; they are shrunk towards zero"
        )
        return [Notice("shrunk", message)]

    def conditional(self, system: Any, settings: Settings) -> CellDistribution:
        return LatentCells(system, self.estimate, settings, self._sampler)

    def _sampler(self) -> LatentSampler:
        root = self.root if self.model.parameter_count <= FEW_PARAMETERS else self._root(exact=False)
        named = None if self.has_only_ranges else summary.Report(self.model, self.blocks).named
        sampler = LatentSampler(self.system, self.estimate, root, named)
        sampler.notices = [*sampler.notices, *self.notices]
        return sampler

    def summary(self, settings: Settings) -> FitSummary:
        if self.has_only_ranges and (linear := self._linear_summary(settings)):
            return replace(linear, notices=(*linear.notices, *self.notices))
        point, notices = self.maximum.point, self.notices
        if not self._is_exact:
            message = (
                f"with {self.model.parameter_count:,} parameters, the coefficients' standard errors are approximate"
            )
            notices.append(Notice("approximate_se", message))
        # With censored cells the convention is the plain maximum likelihood error.
        cases = self.likelihood.evidence.cases
        inflation = np.where(cases.bounded[:, self.model.variables].any(axis=0), 1.0, self.estimate.inflation)
        report, history = summary.Report(self.model, self.blocks), self.maximum.history
        log_likelihood = summary.log_likelihood(self.system, self.likelihood, point)
        likelihood = estimates.Likelihood(
            log_likelihood,
            len(history) - 1,
            *summary.moments(Predictive(self.system, self.estimate, settings), self._in_every_block),
            summary.trace(report, history, log_likelihood - point.log_likelihood) if settings.trace else (),
        )
        regressions = report.regressions(point.step.theta, self.root, inflation)
        return FitSummary(
            np.nan,
            round(self.estimate.df.sum()),
            regressions,
            tuple(notices),
            likelihood,
            {"coefficient_scale": "latent"},
        )

    def _linear_summary(self, settings: Settings) -> FitSummary | None:
        """A range shapes the cells' distribution, but leaves the coefficients in the data's own units."""
        normal = load_family("em.normal")
        endless = np.full(len(self.system.cells), np.inf)
        unbounded = replace(self.system, cells=replace(self.system.cells, lower=-endless, upper=endless))
        try:
            normal.check(unbounded)
            return normal.fit(unbounded, settings).summary(settings)
        except TimeLimitError:
            raise
        except (EstimationError, UsageError):
            return None

    def to_record(self) -> dict[str, Any]:
        equations = self.system.equations
        return {
            "equations": [
                {"line": equation.line, "response": equation.response.label, "column": equation.response.column}
                for equation in equations
            ],
            "baselines": sorted({name for equation in equations for term in equation.terms for name in term.baseline}),
            **parameters.to_record(self.estimate),
        }

    def deviance(self, values: Floats, settings: Settings) -> float:
        """The squared Mahalanobis distance of these cells from this fit's own."""
        if self.system.rules is not None:
            return np.nan
        certain = replace(self.estimate, directions=partial(np.zeros, (0, self.model.parameter_count)))
        given = Predictive(self.system, certain, settings)
        sd = np.zeros(len(values))
        for marginal in given.marginals:
            sd[marginal.cells] = marginal.moments()[1] * (not self.system.kind(marginal.window.column).is_factor)
        if not sd.any():
            return 0.0
        precision = correlation_matrix(given.prediction, given.step, given.normals, given.shares, sd > 0, inverse=True)
        distance = (values - given.estimates(settings.level).value) * reciprocal(sd, 0.0)
        return float(distance @ (precision @ distance))

    def resampler(self, settings: Settings) -> Resampler:
        if any(window.score is None and self.system.kind(window.column).levels for window in self.model.windows):
            raise UsageError("the bootstrap takes only numeric columns; use --se hessian or --se bayes")
        return LatentResampler(self, settings)


class LatentResampler(Resampler):
    """The maps of the amounts stay those of the fit."""

    def __init__(self, fit: LatentFit, settings: Settings) -> None:
        self.fit, self.settings, system = fit, settings, fit.system
        self.report = None if fit.has_only_ranges else summary.Report(fit.model, fit.blocks)
        cells = self._cells(fit.estimate.theta, fit.estimate.inflation)
        slope = data_slope(system.cells.link, to_working(system.cells.link, cells.value))
        self.variance, self.df = (cells.se * reciprocal(slope)) ** 2, float(fit.estimate.df.min())

    def _cells(self, theta: Floats, inflation: Floats) -> estimates.CellEstimates:
        certain = partial(np.zeros, (0, len(theta)))
        estimate = replace(self.fit.estimate, theta=theta, inflation=inflation, directions=certain)
        return LatentCells(self.fit.system, estimate, self.settings).estimates(self.settings.level)

    def replicate(self, generator: np.random.Generator) -> tuple[Floats, Coefficients]:
        fit, weights = self.fit, self.fit.likelihood.row_weights
        counts = np.bincount(generator.integers(len(weights), size=len(weights)), minlength=len(weights))
        likelihood = Likelihood(fit.likelihood.evidence, fit.likelihood.prior, weights * counts)
        maximum = maximise(likelihood, fit.estimate.theta, self.settings.clock, max(fit.tolerance, 1e-4))
        if not maximum.converged:
            raise EstimationError("the fit did not converge")
        theta = maximum.point.step.theta
        return self._cells(theta, fit.estimate.inflation).value, {} if self.report is None else self.report.named(theta)
