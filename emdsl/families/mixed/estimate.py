"""The course of a fit: plain autocorrelation first, then a trend where the data ask for one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emdsl.errors import DataError
from emdsl.families.mixed.analysis import Analysis
from emdsl.families.mixed.correlation import Dynamics
from emdsl.families.mixed.evidence import Knowledge
from emdsl.families.mixed.maximise import Maximum, em_rounds, maximise, posterior_at
from emdsl.families.mixed.model import Model
from emdsl.families.mixed.posterior import Posterior
from emdsl.families.mixed.trimming import trim
from emdsl.families.mixed.units import FEWEST_UNITS, Units
from emdsl.numerics.arrays import Floats, Ints, joined
from emdsl.settings import Clock

PILOT_VALUES = 40_000  # a much larger table is first fitted on this many of its values
LARGE_TOLERANCE = 1e-4  # in log-likelihood, for each value of such a table
WIDE_BORDER, FEWEST_USES = 40, 100  # nodes, and the pilot's rows for each, from which the border is approximated
ROUGH = 0.5  # the tolerance, in log-likelihood, while models are compared
MOST_REFRESHES = 100


def tolerance_for(model: Model) -> float:
    """A few parameters are found to many digits. Many are left once a step is a small share of a standard error."""
    if sum(component.process.size for component in model.components) <= 10 and model.values <= 2 * PILOT_VALUES:
        return 1e-12
    return 0.02 if model.values <= 2 * PILOT_VALUES else LARGE_TOLERANCE * model.values


def estimate(knowledge: Knowledge, clock: Clock) -> Maximum:
    model = replace(knowledge.layout.model, evidence=knowledge.first_evidence())
    if (pilot := _pilot(knowledge, model)) is None:
        trimmed = trim(knowledge.layout, model)
        rough = _explore(knowledge, trimmed.model if trimmed else model, 1.0, clock)
        last = _settle(knowledge, rough.posterior, tolerance_for(model), clock)
        last = replace(last, posterior=trimmed.whole(last.posterior)) if trimmed else last
    else:
        rough = maximise(_explore(knowledge, pilot, pilot.values / model.values, clock).posterior, ROUGH / 5, clock)
        model = model.with_dynamics([component.process.dynamics for component in rough.posterior.model.components])
        parameters = rough.posterior.parameters
        last = maximise(posterior_at(_analysis(model, pilot, parameters), parameters), tolerance_for(model), clock)
    return replace(last, iterations=rough.iterations + last.iterations)


def _pilot(knowledge: Knowledge, model: Model) -> Model | None:
    """A sample of a large table's units, if it has many and no constraint enters the likelihood."""
    if model.values <= 2 * PILOT_VALUES or not knowledge.is_exact or len(knowledge.rows):
        return None
    units = Units(knowledge.layout, model)
    if (size := units.count * PILOT_VALUES // model.values) < 4 * FEWEST_UNITS:
        return None
    return units.take(np.sort(np.random.default_rng(0).choice(units.count, size, replace=False)))[0]


def _analysis(model: Model, pilot: Model | None, parameters: Floats) -> Analysis:
    """With a wide border, the pilot's Schur complement is scaled up to stand for the whole table's."""
    if pilot is None or model.maximised.any() or model.shared.sum() < WIDE_BORDER:
        return Analysis(model)
    pilot = pilot.with_dynamics([component.process.dynamics for component in model.components])
    on_rows = [bool((~model.shared[component.design.indices]).any()) for component in model.components]
    whole, sampled = (_uses(source, on_rows)[source.shared] for source in (model, pilot))
    if sampled.min() < FEWEST_USES:
        return Analysis(model)
    root = posterior_at(Analysis(pilot), parameters).border.root
    priors = tuple(
        replace(part, design=part.design * (not rows)) for part, rows in zip(pilot.components, on_rows, strict=True)
    )
    prior = replace(pilot, components=priors).precision(parameters)[pilot.shared][:, pilot.shared].toarray()
    ratio = whole.sum() / sampled.sum()
    return Analysis(model, border_root=np.linalg.cholesky(ratio * root @ root.T - (ratio - 1) * prior).astype(float))


def _uses(model: Model, chosen: Sequence[bool]) -> Ints:
    """(nodes,): how many values of the chosen components hold each node."""
    designs = [component.design for component, taken in zip(model.components, chosen, strict=True) if taken]
    return np.bincount(joined([design.indices for design in designs], int), minlength=model.nodes)


def restore(knowledge: Knowledge, dynamics: Sequence[Dynamics], parameters: Floats, clock: Clock) -> Maximum:
    """The posterior at parameters that were estimated before, from these same rows."""
    model = replace(knowledge.layout.model, evidence=knowledge.first_evidence())
    model = model.with_dynamics(dynamics) if len(dynamics) == len(model.components) else replace(model, components=())
    if len(parameters) != sum(component.process.size for component in model.components) or not model.components:
        raise DataError("the saved fit is damaged: its parameters are not those of its model. Save the fit again")
    trimmed = None if knowledge.is_exact else trim(knowledge.layout, model)
    analysis = Analysis(trimmed.model) if trimmed else _analysis(model, _pilot(knowledge, model), parameters)
    posterior = posterior_at(analysis, parameters)
    for _ in range(0 if knowledge.is_exact else MOST_REFRESHES):
        before, posterior = posterior.mean, _refreshed(knowledge, posterior, clock)
        if np.abs(posterior.mean - before).max() < 1e-6:
            break
    return Maximum(trimmed.whole(posterior) if trimmed else posterior, 0, True)


def _explore(knowledge: Knowledge, model: Model, share: float, clock: Clock) -> Maximum:
    """A rough fit, in which each group's series has a trend if that lowers the Bayesian information criterion.

    `model` holds this share of the observations.
    """
    start = knowledge.layout.start
    best = _settle(knowledge, _warmed(knowledge, Analysis(model), start, None, clock), ROUGH, clock)
    for placed, supports in zip(knowledge.layout.groups, knowledge.supports, strict=True):
        component, simple = best.posterior.model.components[placed.component], best.posterior
        observations = share * np.mean([support.observations - support.rank for support in supports])
        if component.process.dynamics != "ar1" or observations < 10 or not _has_three_in_a_row(component.gaps):
            continue
        richer, parameters = simple.model.with_trend(simple.parameters, [placed.component])
        found = _settle(knowledge, _warmed(knowledge, Analysis(richer), parameters, simple, clock), ROUGH, clock)
        gain = found.posterior.log_likelihood - _likelihood_under(simple, found.posterior)
        iterations = best.iterations + found.iterations
        best = replace(found if gain > len(supports) * np.log(observations) else best, iterations=iterations)
    return best


def _has_three_in_a_row(gaps: Floats) -> bool:
    return bool(np.isfinite(gaps[1:] + gaps[:-1]).any())


def _likelihood_under(simple: Posterior, other: Posterior) -> float:
    """Likelihoods can be compared only under one set of approximations to the constraints."""
    if simple.evidence is other.evidence:
        return simple.log_likelihood
    return posterior_at(simple.analysis, simple.parameters, other.evidence).log_likelihood


def _warmed(
    knowledge: Knowledge, analysis: Analysis, parameters: Floats, earlier: Posterior | None, clock: Clock
) -> Posterior:
    posterior = posterior_at(analysis, parameters, None if earlier is None else earlier.evidence)
    return em_rounds(_refreshed(knowledge, posterior, clock), 3, clock)


def _refreshed(knowledge: Knowledge, posterior: Posterior, clock: Clock) -> Posterior:
    for _ in range(0 if knowledge.is_exact else 4):
        clock.remaining()
        posterior = posterior_at(posterior.analysis, posterior.parameters, knowledge.refreshed(posterior))
    return posterior


def _settle(knowledge: Knowledge, posterior: Posterior, tolerance: float, clock: Clock) -> Maximum:
    """Maximise, and refresh any approximations, until a refreshed likelihood has nothing more to give."""
    if knowledge.is_exact:
        return maximise(posterior, tolerance, clock)
    iterations, tolerance = 0, max(tolerance, 1e-9)
    for _ in range(MOST_REFRESHES):
        before = posterior.mean
        posterior = _refreshed(knowledge, posterior, clock)
        found = maximise(posterior, tolerance, clock)
        iterations += found.iterations
        gain, posterior = found.posterior.log_posterior - posterior.log_posterior, found.posterior
        if gain < tolerance and np.abs(posterior.mean - before).max() < max(np.sqrt(tolerance), 1e-3):
            return replace(found, iterations=iterations)
    return Maximum(posterior, iterations, False)
