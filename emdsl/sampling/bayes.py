"""`--se bayes`: standard errors and intervals from the posterior (Griffith, section 3.4.2)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from emdsl.family import Sampler
from emdsl.inference.estimates import Coefficients, PartFit
from emdsl.ir.system import HELPER, System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats
from emdsl.parallel import for_workers, run_tasks
from emdsl.sampling.diagnostics import convergence
from emdsl.sampling.seeds import generator_for
from emdsl.settings import Settings

CHAINS = 4
STORED_VALUES = 20_000_000
COEFFICIENT_DRAWS = 500  # for each chain
LARGEST_R_HAT, LEAST_SAMPLE = 1.05, 100


def with_posterior_errors(fit: PartFit, posterior: Sampler, settings: Settings) -> PartFit:
    """The imputed values stay those of the fit."""
    usual = posterior.usual_draws
    length = -(-(settings.replicates or max(min(usual, STORED_VALUES // len(fit.system.cells)), 200)) // CHAINS)
    chains = run_tasks(
        partial(_run_chain, posterior, fit.system, max(length, 4), for_workers(settings)),
        range(CHAINS),
        settings,
        "Sampling",
    )
    draws = np.array([cells for cells, _ in chains])
    real = np.flatnonzero(fit.system.cells.variable != HELPER)
    checks = [convergence(draws[:, :, own]) for own in np.array_split(real, -(-len(real) // 500))]
    r_hat, sample = max(float(own[0].max()) for own in checks), min(float(own[1].min()) for own in checks)
    notices = [*fit.notices, *posterior.notices]
    if r_hat > LARGEST_R_HAT or sample < LEAST_SAMPLE:
        message = (
            f"the chains have not settled (split R-hat {r_hat:.2f}, effective sample size {sample:,.0f}), so the "
            "standard errors are rough. Raise --replicates"
        )
        notices.append(Notice("slow_mixing", message))

    draws = draws.reshape(-1, draws.shape[2])
    lower, upper = np.quantile(draws, [(1 - settings.level) / 2, (1 + settings.level) / 2], axis=0)
    se = np.where(fit.cells.deduced, 0.0, draws.std(axis=0, ddof=1))
    return replace(
        fit.with_coefficient_errors([own for _, coefficients in chains for own in coefficients]),
        cells=replace(fit.cells, se=se, lower=lower, upper=upper),
        notices=tuple(notices),
        diagnostics=fit.diagnostics | {"bayes": {"chains": CHAINS, "draws": len(draws), "r_hat": r_hat, "ess": sample}},
    )


def _run_chain(
    posterior: Sampler, system: System, length: int, settings: Settings, index: int
) -> tuple[Floats, list[Coefficients]]:
    states = posterior.chain(generator_for(system, settings, index), settings)
    cells, coefficients = np.empty((length, len(system.cells))), []
    for at, state in enumerate(islice(states, posterior.steps, posterior.steps + length)):
        cells[at] = posterior.cells(state, settings)
        if at % -(-length // COEFFICIENT_DRAWS) == 0:
            coefficients.append(posterior.coefficients(state))
    return cells, coefficients
