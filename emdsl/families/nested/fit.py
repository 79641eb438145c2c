"""Restricted maximum likelihood for the variances, with the likelihood of cells and totals by expectation propagation.

At its fixed point, the approximate likelihood has the score of the normal model that stands in for the true one. So
each iteration of the sites is followed by one average-information step (Gilmour, Thompson and Cullis, 1995) on that.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from emdsl.conditioning import Conditioned, LatentNormal, Propagation
from emdsl.conditioning.result import tolerance_for
from emdsl.families.nested.distribution import NestedDistribution
from emdsl.families.nested.model import Design, NestedModel
from emdsl.families.nested.saved import record_of
from emdsl.family import CellDistribution, Fitted
from emdsl.inference.estimates import FitSummary, Likelihood, Regression
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Sparse, from_entries, gram, reciprocal, widened
from emdsl.numerics.factor import Factor
from emdsl.settings import Settings

LONGEST_STEP = 0.5  # in a log variance
FIRST_STEP = 2  # the iteration before which the sites are too rough to say anything of the variances


class NestedFit(Fitted):
    def __init__(self, system: System, settings: Settings) -> None:
        self.system, self.model = system, NestedModel(system, Design.of(system))
        self.parameters, self.iterations = self.model.prior_mean.copy(), 0
        self.information, self.df = np.diag(self.model.prior_precision), 1.0
        self._share, self._last_step = 1.0, np.zeros(len(self.parameters))
        reduced = self.model.reduced
        self.state = Propagation(self.model.latent(self.parameters), reduced.cells, reduced.constraints)
        self.state.settle(tolerance_for(reduced.cells), settings.clock, self._revise)

    def _revise(self, state: Propagation) -> LatentNormal:
        self.iterations += 1
        if self.iterations < FIRST_STEP:
            return state.latent
        model, placement = self.model, state.placement(self.model.count + self.model.nodes)
        deviations, features = sparse.csr_array(model.deviations @ placement.T), model.features
        precisions, mean = model.precisions(self.parameters), model.deviations @ state.latent_mean - model.target
        # The share of each deviation's variance that the data explain: together, the degrees of freedom.
        explained = 1 - precisions * np.nan_to_num(state.model.variances_of(deviations))
        score = features.T @ (precisions * (mean**2 + self._missed_variance(state, deviations)) - explained) / 2
        score -= model.prior_precision * (self.parameters - model.prior_mean)
        gradients = deviations.T @ (features * (precisions * mean)[:, None])
        average = (features.T * precisions * mean**2) @ features - gradients.T @ state.model.respond(gradients)[0]
        self.information = average / 2 + np.diag(model.prior_precision)
        self.df = max(float(explained[: model.height].sum()), 1.0)

        # Where a variance is near 0 the average information is too small, and the score shows by how much.
        step = np.linalg.solve(self.information + np.diag(np.abs(score)), score)
        turned = step @ self.information @ self._last_step < 0
        self._share, self._last_step = max(self._share * 0.7, 0.2) if turned else min(self._share * 1.2, 1.0), step
        self.parameters = self.parameters + self._share * step / max(1.0, np.abs(step).max() / LONGEST_STEP)
        return model.latent(self.parameters)

    def _missed_variance(self, state: Propagation, deviations: Sparse) -> Floats:
        """(deviations,): what each missing row's error has of the variance that the stand-in denies its cell."""
        model, factor, cells = self.model, state.model.factor, self.model.open_cells
        selected = from_entries(np.ones(len(cells)), np.arange(len(cells)), cells, (len(cells), factor.size))
        covariance = factor.forms(widened(deviations[model.open_rows], factor.size), selected)
        found = np.zeros(deviations.shape[0])
        found[model.open_rows] = (covariance * reciprocal(state.model.latent_variance[cells], 0.0)) ** 2
        found[model.open_rows] *= state.missed_variance[cells]
        return found

    @property
    def nodes(self) -> Floats:
        """(nodes,): the posterior mean."""
        return self.state.latent_mean[self.model.count :]

    def variances_of(self, functions: Sparse) -> Floats:
        """For linear functions of the nodes, (functions, nodes)."""
        size = self.state.model.size
        return self.state.model.variances_of(widened(functions, size, size - self.model.nodes))

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        if system is not self.system:
            from emdsl.families.nested.saved import SavedNested

            return SavedNested([self.to_record()]).conditional(system, settings)
        return NestedDistribution(self.model, Conditioned(self.state), self.df, settings, self)

    def summary(self, settings: Settings) -> FitSummary:
        model, equation, to_coefficients = self.model, self.model.equation, self.model.to_coefficients()
        aliased = Factor(gram(model.design.matrix)).undetermined(to_coefficients[:, : len(model.design.names)])
        se = np.where(aliased, np.nan, np.sqrt(self.variances_of(to_coefficients)))
        return FitSummary(
            rss=np.nan,
            df=round(self.df),
            regressions=(
                Regression(equation.response.label, equation.line, equation.names, to_coefficients @ self.nodes, se),
            ),
            likelihood=Likelihood(None, self.iterations, (), np.zeros(0), np.zeros((0, 0))),
            diagnostics={"variances": self._variances()},
        )

    def _variances(self) -> list[dict[str, Any]]:
        """The errors' is that at a weight of 1."""
        model, equation = self.model, self.model.equation

        def record(group: str, levels: int, term: str | None, log_variance: float, **more: float) -> dict[str, Any]:
            member = {"response": equation.response.label, "term": term, "sd": float(np.exp(log_variance / 2)), **more}
            covariance = [[float(np.exp(log_variance))]]
            return {
                "members": [member],
                "covariance": covariance,
                "line": equation.line,
                "group": group,
                "levels": levels,
            }

        found = [
            record(effect.group, len(effect.levels), effect.terms[0], log_variance)
            for effect, log_variance in zip(equation.random_effects, self.parameters[1:], strict=False)
        ]
        power = {"weight_power": float(self.parameters[-1])} if model.has_power else {}
        at_one = self.parameters[0] + power.get("weight_power", 0.0) * np.log(model.typical_weight)
        return [*found, record("(errors)", model.height, None, at_one, **power)]

    def deviance(self, values: Floats, settings: Settings) -> float:
        """The rise in the sum of squared standardised deviations, with the nodes at their best each time."""
        model, precisions, squares = self.model, self.model.precisions(self.parameters), []
        for cells in (values[model.merged.leader], Conditioned(self.state).mean):
            if not np.isfinite(target := model.completed_target(cells)).all():
                return np.nan
            nodes = model.nodes_given(precisions, target)[0]
            squares.append(precisions @ (np.append(model.matrix @ nodes, nodes) - target) ** 2)
        return float(squares[0] - squares[1])

    def to_record(self) -> dict[str, Any]:
        return record_of(self)
