"""Posterior draws by Gibbs sampling: all nodes given the parameters, then the parameters given the nodes.

Coefficients have flat priors. A covariance is drawn from an inverse Wishart distribution, with Jeffreys' prior for the
errors and one that is flat in the standard deviation for effects. The other parameters take Metropolis steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import solve_triangular

from emdsl.families.mixed.analysis import Analysis
from emdsl.families.mixed.maximise import evaluate, posterior_at
from emdsl.families.mixed.model import Component
from emdsl.families.mixed.posterior import Posterior
from emdsl.inference.estimates import Coefficients
from emdsl.ir.transforms import to_data
from emdsl.numerics.arrays import Floats, Sparse, joined, scaled
from emdsl.numerics.raking import rake
from emdsl.optimise.starts import set_helpers
from emdsl.sampling.augmentation import DataAugmentation, State, refuse_undetermined
from emdsl.sampling.walk import Conditional, Walk
from emdsl.settings import Settings

if TYPE_CHECKING:
    from emdsl.families.mixed.fit import MixedFit

RATE = 0.7  # the share of the parameters' last position that a step is taken to remember
STEPS = 12  # enough at that rate, since the chain starts near a true draw
SWEEPS = 3  # of the walk in each step, where constraints call for it
NEWTON_SHARE = 0.5  # how far a Metropolis proposal goes towards the mode


class MixedSampler(DataAugmentation):
    """A state's parameters are the pair of the processes' parameters and the nodes. `values` are the estimates."""

    def __init__(self, fit: MixedFit, values: Floats) -> None:
        self.fit, self.layout, knowledge = fit, fit.layout, fit.knowledge
        system, self.count = fit.layout.system, len(values)
        refuse_undetermined(system, knowledge.undetermined)
        self.model = replace(fit.model, evidence=knowledge.exact_evidence())
        self.joint = fit.posterior.analysis if knowledge.is_exact else Analysis(self.model)
        working = self.layout.working(fit.posterior.mean)
        super().__init__(Walk(system, knowledge.exact, values, working, self._first_precision), RATE)
        self.steps, self.usual_draws = STEPS, min(self.usual_draws, 1_000)

    def _first_precision(self) -> Sparse:
        return self._cell_precision(self.fit.parameters)

    def _cell_precision(self, parameters: Floats) -> Sparse:
        units = self.layout.modelled / self.layout.cell_spread
        precision = scaled(self.model.precision(parameters, self.count), units, units)
        precision.eliminate_zeros()
        return precision

    @cached_property
    def _given_effects(self) -> tuple[Analysis, Analysis]:
        """For the cells given all other nodes: with the exact equalities, and without them."""
        held = np.arange(self.model.nodes) >= self.count
        tied = Analysis(self.model, held)
        if not len(self.model.evidence.targets):
            return tied, tied
        return tied, Analysis(replace(self.model, evidence=self.model.evidence.without_equalities()), held)

    def _values(self, nodes: Floats) -> Floats:
        return to_data(self.layout.system.cells.link, self.layout.working(nodes))

    def first_parameters(self, generator: np.random.Generator) -> tuple[Floats, Floats]:
        return self.fit.parameters, self.fit.posterior.mean + self.fit.posterior.deviation(generator)

    def next_parameters(self, values: Floats, generator: np.random.Generator) -> Floats:
        """Given all the nodes, `values`, and starting from the estimate."""
        return self._parameters(self.fit.parameters, values, generator)

    def _parameters(self, parameters: Floats, nodes: Floats, generator: np.random.Generator) -> Floats:
        errors = {placed.component for placed in self.layout.groups}
        parts = zip(
            self.model.components, self.model.split(parameters), self.fit.posterior.moments_at(nodes), strict=True
        )
        return joined([_draw_process(*part, index not in errors, generator) for index, part in enumerate(parts)])

    def conditional(self, parameters: tuple[Floats, Floats]) -> Conditional:
        tied, loose = self._given_effects
        with_equalities = posterior_at(tied, parameters[0], held=parameters[1])
        mean = with_equalities.mean if loose is tied else posterior_at(loose, parameters[0], held=parameters[1]).mean

        def propose(generator: np.random.Generator) -> Floats:
            return self.layout.working(with_equalities.mean + with_equalities.deviation(generator))

        return Conditional(self.layout.working(mean), cache(lambda: self._cell_precision(parameters[0])), propose)

    def _first_values(self, nodes: Floats) -> Floats:
        """A draw from the fit's normal approximation, moved onto the constraints: it is close to a true draw."""
        walk = self.walk
        wanted = np.where(self.layout.modelled, self._values(nodes), walk.mode)
        if walk.checks_curves or walk.needs_projection or (moved := rake(walk.region, wanted, walk.spread)) is None:
            return walk.start
        return moved

    def chain(self, generator: np.random.Generator, settings: Settings) -> Iterator[State]:
        walk, (parameters, nodes) = self.walk, self.first_parameters(generator)
        values = self._values(nodes) if walk.is_free else self._first_values(nodes)
        all_exact = len(self.fit.knowledge.exact) == walk.system.constraints.is_equality.sum()
        joint = posterior_at(self.joint, parameters) if all_exact and self.layout.modelled.all() else None
        given: Any = None
        while True:
            settings.clock.remaining()
            if (drawn := self._joint_draw(joint, generator)) is not None:
                nodes, values = drawn, self._values(drawn)
            else:
                effects = posterior_at(self.fit.given_cells, parameters, held=self.fit.nodes_of(values))
                nodes = effects.mean + effects.deviation(generator)
                given = self.conditional((parameters, nodes))
                for _ in range(SWEEPS):
                    values = walk.step(values, given, generator)
                set_helpers(walk.system, values)
                nodes[: self.count] = self.fit.nodes_of(values)[: self.count]
            yield State(values, (parameters, nodes), given)
            proposed = self._parameters(parameters, nodes, generator)
            if joint is None:
                parameters = proposed
            elif (moved := evaluate(self.joint, proposed)) is not None:
                parameters, joint = proposed, moved

    def _joint_draw(self, joint: Posterior | None, generator: np.random.Generator) -> Floats | None:
        """All nodes at once. A draw that happens to meet the inequalities is an exact one; any other is refused."""
        if joint is None:
            return None
        nodes = joint.mean + joint.deviation(generator)
        return nodes if self.walk.is_free or not self.walk.faulty(self._values(nodes)).any() else None

    def cells(self, state: State, settings: Settings) -> Floats:
        return self.fit.inner.values(super().cells(state, settings))

    def coefficients(self, state: State) -> Coefficients:
        return self.fit.coefficients(*state.parameters)


def _draw_process(
    component: Component, parameters: Floats, moments: Floats, is_effect: bool, generator: np.random.Generator
) -> Floats:
    process, patterns = component.process, component.patterns
    if process.size > process.covariance_size:
        parameters = _metropolis(component, parameters, moments, generator)
    k, squares = process.responses, process.squares(process.whitening(parameters, patterns), moments)
    df = max(patterns.counts.sum() + process.prior_rows - is_effect, k + 1.0)
    # Bartlett's decomposition of a Wishart matrix.
    triangle = np.tril(generator.standard_normal((k, k)), -1) + np.diag(np.sqrt(generator.chisquare(df - np.arange(k))))
    root = solve_triangular(
        triangle, np.linalg.cholesky(squares + np.diag(1e-10 * np.diag(squares) + 1e-14)).T, lower=True
    )
    return process.with_covariance(parameters, root.T @ root)


def _metropolis(component: Component, parameters: Floats, moments: Floats, generator: np.random.Generator) -> Floats:
    """Two steps on the filters' parameters, with a proposal that is exact where their posterior is normal."""
    process, patterns = component.process, component.patterns
    rest, (lower, upper) = slice(process.covariance_size, None), process.limits(patterns)

    def proposal(point: Floats) -> tuple[float, Floats, Floats]:
        """The log density here, and the proposal's mean and the Cholesky factor of its precision."""
        at = process.whitening(point, patterns)
        gradient, information = process.score(at, patterns, moments)
        mean = point[rest] + NEWTON_SHARE * np.linalg.solve(information[rest, rest], gradient[rest])
        root = np.linalg.cholesky(information[rest, rest] / (NEWTON_SHARE * (2 - NEWTON_SHARE)))
        return process.expected(at, patterns, moments), mean, root.astype(float)

    def log_density(point: Floats, mean: Floats, root: Floats) -> float:
        return float(np.log(np.diag(root)).sum() - 0.5 * np.sum((root.T @ (point[rest] - mean)) ** 2))

    here = proposal(parameters)
    for _ in range(2):
        trial = parameters.copy()
        trial[rest] = here[1] + solve_triangular(here[2].T, generator.standard_normal(len(here[1])))
        if (trial < lower).any() or (trial > upper).any():
            continue
        try:
            with np.errstate(all="ignore"):
                there = proposal(trial)
        except np.linalg.LinAlgError:
            continue
        if -generator.exponential() < there[0] - here[0] + log_density(parameters, *there[1:]) - log_density(
            trial, *here[1:]
        ):
            parameters, here = trial, there
    return parameters
