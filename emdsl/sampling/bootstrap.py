"""`--se bootstrap` (Griffith, section 3.4.1): refit on rows drawn with replacement.

A replicate weights each row by how often it was drawn, so every missing cell is imputed in every replicate. Rows that
a total ties together keep a weight of 1, since the total is a fact about exactly those cells; their share of the
sampling error is simulated from the model. The replicates show the parameters' uncertainty, and each cell's variance
given the parameters is added to it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.family import Resampler
from emdsl.inference.estimates import CellEstimates, Coefficients, PartFit
from emdsl.inference.hessian import Spread, summarise
from emdsl.ir.system import System
from emdsl.ir.transforms import to_data, to_working
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Ints, Mask, entry_rows, reciprocal
from emdsl.parallel import for_workers, run_tasks
from emdsl.sampling.seeds import generator_for
from emdsl.settings import Settings

REPLICATES = 500

Replicate = tuple[Floats, Coefficients]


def with_bootstrap_errors(fit: PartFit, refit: Resampler, settings: Settings) -> PartFit:
    system, total = fit.system, settings.replicates or REPLICATES
    answers = run_tasks(partial(_attempt, refit, system, for_workers(settings)), range(total), settings, "Bootstrap")
    done = [answer for answer in answers if answer is not None]
    failed, line = total - len(done), system.equations[0].line
    if failed > total / 2:
        raise EstimationError(
            f"line {line}: {failed:,} of {total:,} bootstrap replicates have no fit; there are too few rows to "
            "resample. Use --se hessian or --se bayes"
        )
    notices = list(fit.notices)
    if failed:
        message = f"line {line}: {failed:,} of {total:,} bootstrap replicates have no fit and are left out"
        notices.append(Notice("failed_replicates", message))

    link, cells = system.cells.link, fit.cells
    with np.errstate(invalid="ignore"):
        variance = refit.variance + np.var([to_working(link, values) for values, _ in done], axis=0, ddof=1)
    variance = np.where(cells.undetermined, np.nan, np.where(cells.deduced, 0.0, variance))
    if cells.median is not None and refit.fitted_variance is not None:
        found = _stretched(cells, cells.median, link, variance, refit.fitted_variance)
    else:
        spread = Spread.unbounded(cells.value, to_working(link, cells.value), variance)
        found = summarise(spread, system.cells, 1.0, refit.df, settings.level)
    # A cell that a bound holds still keeps the interval that was worked out without the bound.
    held = cells.se == 0
    lower, upper = (np.where(held, old, new) for old, new in ((cells.lower, found.lower), (cells.upper, found.upper)))
    return replace(
        fit.with_coefficient_errors([coefficients for _, coefficients in done]),
        cells=replace(cells, se=found.se, lower=lower, upper=upper),
        notices=tuple(notices),
        diagnostics=fit.diagnostics | {"bootstrap": {"replicates": total, "failed": failed}},
    )


def _stretched(cells: CellEstimates, median: Floats, link: Ints, variance: Floats, before: Floats) -> CellEstimates:
    """Skewed distributions, widened about their medians from one variance on the link scale to another."""
    ratio, centre = np.sqrt(variance * reciprocal(before, 0.0)), to_working(link, median)
    with np.errstate(invalid="ignore"):
        ends = to_data(link, centre + ratio * (to_working(link, np.array([cells.lower, cells.upper])) - centre))
    return replace(cells, se=cells.se * ratio, lower=ends[0], upper=ends[1])


def _attempt(refit: Resampler, system: System, settings: Settings, index: int) -> Replicate | None:
    try:
        return refit.replicate(generator_for(system, settings, index))
    except TimeLimitError:
        raise
    except (EstimationError, np.linalg.LinAlgError):
        return None


def cells_in_totals(system: System) -> Mask:
    """(cells,): those in a constraint that spans several rows."""
    pattern = system.constraints.function.pattern()
    rows, owner = system.cells.row[pattern.indices], entry_rows(pattern)
    across = np.bincount(owner, rows != rows[pattern.indptr[:-1]][owner], pattern.shape[0]) > 0
    return np.bincount(pattern.indices, across[owner], len(system.cells)) > 0


def row_counts(kept: Mask, generator: np.random.Generator) -> Floats:
    """(rows,): how often each row is drawn. Those that are `kept` count once."""
    counts, free = np.ones(len(kept)), np.flatnonzero(~kept)
    counts[free] = np.bincount(generator.integers(len(free), size=len(free)), minlength=len(free)) if len(free) else 1
    return counts
