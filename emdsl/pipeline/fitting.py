"""Fit each separate problem, and say where a failure happened."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.families.least_squares.fit import fit_ancova, least_squares
from emdsl.inference.estimates import PartFit
from emdsl.ir.system import System
from emdsl.optimise.verify import NoFeasiblePoint
from emdsl.parallel import for_workers, run_tasks
from emdsl.pipeline.plan import Plan, by_plan
from emdsl.presolve.conflicts import explain
from emdsl.presolve.reduce import Infeasible, presolve
from emdsl.settings import Settings

Answer = TypeVar("Answer")


def fit_part(system: System, settings: Settings) -> PartFit:
    if settings.method == "em":
        from emdsl.families.normal.fit import fit_em

        fit = fit_em(system, settings)
    else:
        fit = fit_ancova(system, settings)
        if any(system.has_unknown(equation, equation.predictors) for equation in system.equations):
            from emdsl.families.least_squares.guards import missing_predictor_notices

            fit = replace(fit, notices=(*fit.notices, *missing_predictor_notices(fit, settings)))
    if settings.se == "hessian" or not len(system.cells) or not system.equations:
        return fit
    from emdsl.sampling.bayes import with_posterior_errors
    from emdsl.sampling.bootstrap import with_bootstrap_errors

    return (with_posterior_errors if settings.se == "bayes" else with_bootstrap_errors)(fit, settings)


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
    for plan, own in zip(plans, answers, strict=True):
        for answer in own:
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
        raise EstimationError(f"{group}: {error}" if group else str(error)) from None


def _nonlinear_conflict(plan: Plan, failure: NoFeasiblePoint, settings: Settings) -> Exception:
    """The presolve has cleared the linear constraints, so only an optimiser can tell which lines conflict."""

    def conflicts(system: System) -> bool:
        try:
            rest = presolve(system).system
            if rest.constraints.function.products:
                least_squares(replace(rest, equations=()), replace(settings, backend="ipopt"))
        except (Infeasible, NoFeasiblePoint):
            return True
        except TimeLimitError:
            raise
        except EstimationError:
            pass
        return False

    if plan.presolved.system.constraints.function.products and conflicts(plan.system):
        return explain(plan.system, plan.data, conflicts)
    return EstimationError(f"{failure}, though such values exist. Try `start` values or another --backend")
