"""`--se bootstrap` (Griffith, section 3.4.1): refit on rows drawn with replacement.

A replicate weights each row by how often it was drawn, so every missing cell is imputed in every replicate. Rows that
a total ties together keep a weight of 1: the total is a fact about exactly those cells. The replicates show the
parameters' uncertainty, and each cell's variance given the parameters is added to it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.families.least_squares.fit import coefficients_by_name, least_squares, quickly
from emdsl.families.normal.completion import complete
from emdsl.families.normal.fit import estimate, links_of_cells
from emdsl.families.normal.iterate import NotConverged, ascend
from emdsl.families.normal.model import Collapse
from emdsl.families.normal.structure import is_single_regression
from emdsl.families.normal.summary import named_coefficients
from emdsl.families.normal.support import degrees_of_freedom
from emdsl.inference.estimates import Coefficients, PartFit
from emdsl.inference.hessian import Spread, conditional_variances, summarise
from emdsl.ir.system import System
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Mask, entry_rows
from emdsl.parallel import for_workers, run_tasks
from emdsl.sampling.seeds import generator_for
from emdsl.settings import Settings

REPLICATES = 500
UNDRAWN = 1e-8  # the weight of a row that was not drawn: enough to impute its cells, too little to move the fit

Replicate = tuple[Floats, Coefficients]


def with_bootstrap_errors(fit: PartFit, settings: Settings) -> PartFit:
    system, total = fit.system, settings.replicates or REPLICATES
    joint = settings.method == "em" and not is_single_regression(system)
    refit = (_Likelihood if joint else _LeastSquares)(fit, for_workers(settings))
    answers = run_tasks(partial(_attempt, refit), range(total), settings, "Bootstrap")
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
        variance = refit.conditional + np.var([to_working(link, values) for values, _ in done], axis=0, ddof=1)
    variance = np.where(cells.undetermined, np.nan, np.where(cells.deduced, 0.0, variance))
    found = summarise(
        Spread.unbounded(cells.value, to_working(link, cells.value), variance),
        system.cells,
        1.0,
        refit.df,
        settings.level,
    )
    # A cell that a bound holds still keeps the interval that was worked out without the bound.
    held = cells.se == 0
    lower, upper = (np.where(held, own, new) for own, new in ((cells.lower, found.lower), (cells.upper, found.upper)))
    return replace(
        fit.with_coefficient_errors([coefficients for _, coefficients in done]),
        cells=replace(cells, se=found.se, lower=lower, upper=upper),
        notices=tuple(notices),
        diagnostics={"bootstrap": {"replicates": total, "failed": failed}},
    )


def _attempt(refit: _LeastSquares | _Likelihood, index: int) -> Replicate | None:
    try:
        return refit.run(generator_for(refit.system, refit.settings, index))
    except TimeLimitError:
        raise
    except (EstimationError, Collapse, NotConverged, np.linalg.LinAlgError):
        return None


def _tied_cells(system: System) -> Mask:
    pattern = system.constraints.function.pattern()
    rows, owner = system.cells.row[pattern.indices], entry_rows(pattern)
    across = np.bincount(owner, rows != rows[pattern.indptr[:-1]][owner], pattern.shape[0]) > 0
    return np.bincount(pattern.indices, across[owner], len(system.cells)) > 0


def _counts(kept: Mask, generator: np.random.Generator) -> Floats:
    counts, free = np.ones(len(kept)), np.flatnonzero(~kept)
    counts[free] = np.bincount(generator.integers(len(free), size=len(free)), minlength=len(free)) if len(free) else 1
    return counts


class _LeastSquares:
    def __init__(self, fit: PartFit, settings: Settings) -> None:
        self.system = replace(fit.system, cells=replace(fit.system.cells, start=fit.cells.value))
        self.settings, self.df, self.tied = settings, fit.df, _tied_cells(fit.system)
        lowered, optimum = quickly(partial(least_squares, self.system), settings)
        variance = optimum.objective / fit.df if fit.df > 0 else np.nan
        self.conditional = conditional_variances(lowered.problem, optimum) * lowered.scale.spread**2 * variance

    def run(self, generator: np.random.Generator) -> Replicate:
        system, equations = self.system, []
        counts: dict[int, Floats] = {}  # by the length of the response: `twoway` resamples cells, the others rows
        for equation in system.equations:
            height = len(system.columns[equation.response.column].values)
            if height not in counts:
                kept = np.zeros(height, dtype=bool)
                for column in system.columns.values():
                    if len(column.values) == height:
                        kept[column.missing[self.tied[column.cells]]] = True
                counts[height] = np.maximum(_counts(kept, generator), UNDRAWN)
            equations.append(
                replace(equation, weights=counts[height] * (1.0 if equation.weights is None else equation.weights))
            )
        backend = "direct" if self.settings.backend == "auto" else self.settings.backend
        lowered, optimum = least_squares(
            replace(system, equations=tuple(equations)), replace(self.settings, backend=backend)
        )
        return lowered.scale.to_data(optimum.x), coefficients_by_name(lowered, optimum.x)


class _Likelihood:
    def __init__(self, fit: PartFit, settings: Settings) -> None:
        self.system, self.settings = fit.system, settings
        self.maximum = maximum = estimate(fit.system, settings.clock).maximum
        df, inflation = degrees_of_freedom(maximum.chain, maximum.step.known, maximum.statistics)
        links, frame = links_of_cells(maximum.chain), maximum.chain.frame
        spread = quickly(partial(complete, maximum.step, maximum.constraints), settings).spread
        self.conditional, self.df = spread.variance * inflation[links], df[links]
        self.kept = np.zeros(len(frame.order), dtype=bool)
        self.kept[frame.cell_row[_tied_cells(fit.system) & frame.has_equation]] = True

    def run(self, generator: np.random.Generator) -> Replicate:
        start, counts = self.maximum, _counts(self.kept, generator)
        found = ascend(start.chain, start.constraints, start.step.theta, self.settings.clock, counts)
        values = quickly(partial(complete, found.step, found.constraints), self.settings).spread.value
        return values, named_coefficients(found.chain, found.step.theta)
