"""Take each separate problem through its family, and say where a failure happened."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from emdsl.backend import nonlinear_backend
from emdsl.errors import EstimationError, TimeLimitError
from emdsl.family import NO_BACKEND, CellDistribution, Family, Sampler, family_for, load_family
from emdsl.inference.estimates import CellEstimates, FitSummary, PartFit
from emdsl.ir.kinds import never_measured
from emdsl.ir.system import System
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats
from emdsl.optimise.least_squares import direct_first, least_squares
from emdsl.optimise.verify import NoFeasiblePoint
from emdsl.output.saved import SavedGroup
from emdsl.parallel import for_workers, run_tasks
from emdsl.pipeline.plan import Plan, by_plan
from emdsl.presolve.conflicts import explain
from emdsl.presolve.reduce import Infeasible, presolve
from emdsl.settings import Settings

Answer = TypeVar("Answer")


def check_part(system: System, settings: Settings) -> list[Notice]:
    return _checked(family_for(settings.method, system), system)


def _checked(family: Family, system: System) -> list[Notice]:
    return [*family.check(system), *never_measured(system)]


def fit_part(system: System, settings: Settings) -> PartFit:
    family = family_for(settings.method, system)
    resampled = settings.se != "hessian" and len(system.cells) > 0 and len(system.equations) > 0
    notices = []
    if resampled and settings.se == "bayes" and (likelihood := family.for_sampling(system)) is not family:
        message = (
            f"line {system.equations[0].line}: `method {family.method}` has no posterior for this model, so under "
            f"--se bayes the values and coefficients are those of `method {likelihood.method}`, like their errors"
        )
        family, notices = likelihood, [Notice("method_changed", message)]
    notices += _checked(family, system)
    fitted = family.fit(system, settings)
    distribution = fitted.conditional(system, settings)
    fit = _estimated(system, family, distribution, fitted.summary(settings), settings)
    fit = replace(fit, notices=(*notices, *fit.notices), fitted=fitted)
    if not resampled:
        return fit
    from emdsl.sampling.bayes import with_posterior_errors
    from emdsl.sampling.bootstrap import with_bootstrap_errors

    if settings.se == "bayes":
        return with_posterior_errors(fit, distribution.sampler(settings), settings)
    return with_bootstrap_errors(fit, fitted.resampler(replace(for_workers(settings), point="median")), settings)


def apply_part(saved: SavedGroup, system: System, settings: Settings) -> PartFit:
    if not len(system.cells):
        return PartFit(system, "", NO_BACKEND, "no cell is missing", np.nan, 0, CellEstimates.bare(np.zeros(0)))
    name, parameters = saved.parameters_for(system)
    distribution = parameters.conditional(system, settings)
    return _estimated(system, load_family(name), distribution, FitSummary(np.nan, 0), settings)


def _estimated(
    system: System, family: Family, distribution: CellDistribution, summary: FitSummary, settings: Settings
) -> PartFit:
    cells = distribution.estimates(settings.level)
    return PartFit(
        system=system,
        family=family.name,
        backend=distribution.backend,
        reason=distribution.reason,
        rss=summary.rss,
        df=summary.df,
        cells=cells,
        regressions=summary.regressions,
        notices=(*summary.notices, *distribution.notices),
        likelihood=summary.likelihood,
        diagnostics=dict(summary.diagnostics),
    )


@dataclass(frozen=True)
class PartSampler:
    """A sampler; or the values of cells that have no equation, and that the constraints fix."""

    system: System
    source: Sampler | Floats
    notices: Sequence[Notice] = ()


def sample_part(system: System, settings: Settings) -> PartSampler:
    if not len(system.cells):
        return PartSampler(system, np.zeros(0))
    if not system.equations:
        cells = fit_part(system, settings).cells
        if len(loose := np.flatnonzero(cells.undetermined & (system.cells.variable >= 0))):
            names = listing(map(system.cell_name, loose), len(loose))
            raise EstimationError(f"no equation reaches {names}, so there is no distribution to draw from")
        return PartSampler(system, cells.value)
    family = family_for(settings.method, system).for_sampling(system)
    notices = _checked(family, system)
    sampler = direct_first(
        lambda chosen: family.fit(system, chosen).conditional(system, chosen).sampler(chosen), settings
    )
    return PartSampler(system, sampler, (*notices, *sampler.notices))


def each_part(
    work: Callable[[System, Settings], Answer], plans: Sequence[Plan], settings: Settings, in_turn: bool = False
) -> list[list[Answer]]:
    """With `in_turn`, the parts run one after another, because the work spreads itself over the workers."""
    items = [(plan.data.group_name(), part) for plan in plans for part in plan.parts]
    if in_turn or len(items) == 1:
        outer, inner = replace(for_workers(settings), progress=None), settings
    else:
        outer, inner = settings, for_workers(settings)
    answers = by_plan(plans, run_tasks(partial(_located, work, inner), items, outer, "Fitting parts"))
    for plan, parts in zip(plans, answers, strict=True):
        for answer in parts:
            if isinstance(answer, NoFeasiblePoint):
                raise _nonlinear_conflict(plan, answer, settings)
    return answers


def _located(
    work: Callable[[System, Settings], Answer], settings: Settings, item: tuple[str, System]
) -> Answer | NoFeasiblePoint:
    group, system = item
    try:
        return work(system, settings)
    except NoFeasiblePoint as error:
        return error
    except TimeLimitError:
        raise
    except EstimationError as error:
        cause = str(error)
    except np.linalg.LinAlgError as error:
        cause = f"line {system.equations[0].line}: " if system.equations else ""
        cause += f"the fit met a singular matrix ({error}). Look for columns that are exact functions of others"
    raise EstimationError(f"{group}: {cause}" if group else cause)


def _nonlinear_conflict(plan: Plan, failure: NoFeasiblePoint, settings: Settings) -> Exception:
    """The presolve has cleared the linear constraints, so only an optimiser can tell which lines conflict."""

    def conflicts(system: System) -> bool:
        try:
            rest = presolve(system, settings.clock).system
            if rest.constraints.function.products:
                least_squares(replace(rest, equations=()), replace(settings, backend=nonlinear_backend()))
        except (Infeasible, NoFeasiblePoint):
            return True
        except TimeLimitError:
            raise
        except EstimationError:
            pass
        return False

    if plan.presolved.system.constraints.function.products and conflicts(plan.system):
        return explain(plan.system, plan.data, conflicts, clock=settings.clock)
    return EstimationError(f"{failure}, though such values exist. Try `start` values or another --backend")
