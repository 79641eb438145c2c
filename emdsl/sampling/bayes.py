"""`--se bayes`: standard errors and intervals from the posterior (Griffith, section 3.4.2)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from emdsl.family import Sampler
from emdsl.inference.estimates import CellEstimates, Coefficients, PartFit
from emdsl.ir.system import HELPER, System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, linked, reciprocal
from emdsl.parallel import for_workers, run_tasks
from emdsl.sampling.diagnostics import convergence
from emdsl.sampling.seeds import generator_for
from emdsl.settings import Settings

CHAINS = 4
STORED_VALUES = 20_000_000
COEFFICIENT_DRAWS = 500  # for each chain
LARGEST_R_HAT, LEAST_SAMPLE = 1.05, 100


def with_posterior_errors(fit: PartFit, posterior: Sampler, settings: Settings) -> PartFit:
    """The values stay those of the fit, unless a bound holds some: a mode on a bound is not the posterior's centre."""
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
    checks = [convergence(draws[:, :, run]) for run in np.array_split(real, -(-len(real) // 500))]
    r_hat, sample = max(float(check[0].max()) for check in checks), min(float(check[1].min()) for check in checks)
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
    coefficients = [drawn for _, chain in chains for drawn in chain]
    fit, cells = fit.with_coefficient_errors(coefficients), replace(fit.cells, se=se, lower=lower, upper=upper)
    if cells.at_bound.any():
        fit, cells = fit.with_mean_coefficients(coefficients), _at_posterior_centre(fit.system, cells, draws)
    return replace(
        fit,
        cells=cells,
        notices=tuple(notices),
        diagnostics=fit.diagnostics | {"bayes": {"chains": CHAINS, "draws": len(draws), "r_hat": r_hat, "ess": sample}},
    )


def _at_posterior_centre(system: System, cells: CellEstimates, draws: Floats) -> CellEstimates:
    """Means meet every linear constraint. Under a nonlinear one that they break, the draw nearest to them does."""
    mean, median = draws.mean(axis=0), np.median(draws, axis=0)
    constrained = np.bincount(system.constraints.function.pattern().indices, minlength=len(mean)) > 0
    value = np.where((system.cells.link > 0) & ~constrained & (cells.median is None), median, mean)
    if (broken := system.constraints.broken(value)).any():
        row_sets, cell_sets = linked(system.constraints.function.pattern())
        for label in np.unique(row_sets[broken]):
            tied = np.flatnonzero(cell_sets == label)
            distances = ((draws[:, tied] - mean[tied]) * reciprocal(cells.se[tied], 0.0)) ** 2
            value[tied] = draws[np.argmin(distances.sum(axis=1)), tied]
    value = np.clip(value, system.cells.lower, system.cells.upper)
    return replace(cells, value=value, mean=mean, median=median, at_bound=np.zeros(len(mean), dtype=bool))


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
