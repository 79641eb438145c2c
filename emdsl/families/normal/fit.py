"""`method em`: maximum likelihood for a normal model, and standard errors that include the parameters' uncertainty."""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emdsl.errors import EstimationError, TimeLimitError, UsageError
from emdsl.families.least_squares.fit import fit_ancova
from emdsl.families.normal.completion import Completion, complete
from emdsl.families.normal.estep import Expectation
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.information import MOST_PARAMETERS, Information, Uncertainty
from emdsl.families.normal.iterate import Maximum, NotConverged, ascend, maximise_likelihood
from emdsl.families.normal.model import Chain, Collapse
from emdsl.families.normal.regression import closed_form_likelihood
from emdsl.families.normal.structure import Structure, is_single_regression, read_structure
from emdsl.families.normal.summary import likelihood, regressions, saved_parameters
from emdsl.families.normal.support import check_support, degrees_of_freedom
from emdsl.inference.estimates import CellEstimates, PartFit
from emdsl.inference.hessian import summarise
from emdsl.ir.system import System
from emdsl.notices import Notice, listing, number
from emdsl.numerics.arrays import Floats, Mask
from emdsl.settings import Clock, Settings

THREADS_FROM = 200_000  # entries of the table


@dataclass(frozen=True)
class Estimate:
    maximum: Maximum
    uncertainty: Uncertainty
    information: Information | None  # None where there are too many parameters


@contextmanager
def threads(system: System, jobs: int | None) -> Iterator[ThreadPoolExecutor | None]:
    """Groups of rows go to separate cores. They are the same groups whatever `jobs` is, so the sums are too."""
    if len(system.table_rows) * len(system.equations) < THREADS_FROM:
        yield None
        return
    from emdsl.parallel import one_blas_thread

    with one_blas_thread(), ThreadPoolExecutor(jobs or os.cpu_count()) as pool:
        yield pool


def maximum_of(system: System, clock: Clock, pool: ThreadPoolExecutor | None = None) -> Maximum:
    frame = Frame(system, read_structure(system), pool)
    check_support(frame)
    return maximise_likelihood(frame, clock)


def estimate(system: System, clock: Clock, pool: ThreadPoolExecutor | None = None) -> Estimate:
    """A maximum with its information. EM can stop on a saddle point; the information shows the way off."""
    maximum = maximum_of(system, clock, pool)
    notices = maximum.notices
    for _ in range(4):
        uncertainty = Uncertainty(maximum.step, clock)
        if maximum.chain.size > MOST_PARAMETERS:
            return Estimate(maximum, uncertainty, None)
        information = uncertainty.information(maximum.statistics)
        if information.way_up is None:
            return Estimate(replace(maximum, notices=notices), uncertainty, information)
        maximum, found = _leave_saddle(maximum, information.way_up, clock)
        notices = notices + found
    raise EstimationError("`method em` found only saddle points of the likelihood; try `start` values")


def _leave_saddle(saddle: Maximum, way_up: Floats, clock: Clock) -> tuple[Maximum, list[Notice]]:
    frame, sides = saddle.chain.frame, []
    way_up = way_up * 0.2 / way_up[np.argmax(np.abs(way_up).round(8))]
    for sign in (1, -1):
        with suppress(Collapse, NotConverged):
            found = ascend(saddle.chain, saddle.constraints, saddle.step.theta + sign * way_up, clock)
            sides.append((found, frame.read_cells()))
    if not sides:
        raise EstimationError(f"the likelihood of {listing(frame.names[: frame.k])} has a saddle point and no maximum")
    if sides[-1][0].history[-1][1] < sides[0][0].history[-1][1] - 1e-7:
        sides.reverse()
    (best, cells), (_, others) = sides[0], sides[-1]
    frame.write_cells(cells)
    cell = int(np.argmax(np.abs(cells - others)))
    if abs(cells - others)[cell] < 1e-3:
        return best, []
    here, there = (number((frame.cell_centre + frame.cell_spread * own)[cell], 5) for own in (cells, others))
    message = (
        f"the likelihood has more than one maximum: {frame.system.cell_name(cell)} is {here} here and {there} at "
        "another. `start` lines choose between them"
    )
    return best, [Notice("multiple_optima", message)]


def fit_em(system: System, settings: Settings) -> PartFit:
    if is_single_regression(system):
        return _fit_single(system, settings)
    with threads(system, settings.jobs) as pool:
        found = estimate(system, settings.clock, pool)
        maximum, information = found.maximum, found.information
        chain, step = maximum.chain, maximum.step
        frame, conditional = chain.frame, step.variances
        df, inflation = degrees_of_freedom(chain, step.known, maximum.statistics)
        notices = list(maximum.notices)
        if information is None:
            added, undetermined = (
                conditional * (inflation[links_of_cells(chain)] - 1),
                np.zeros(len(conditional), dtype=bool),
            )
            message = f"with {chain.size:,} parameters, their uncertainty enters the standard errors by a rule of thumb"
            notices.append(Notice("approximate_se", message))
        else:
            added = found.uncertainty.cell_variances(information.root)
            undetermined = found.uncertainty.undetermined(information.open_directions, conditional)
    frame.pool = None
    summary = likelihood(maximum, settings.trace)
    completion = complete(step, maximum.constraints, settings)
    return PartFit(
        system=system,
        backend=completion.backend,
        reason=completion.reason,
        rss=link_squares(chain, step.theta, step.sums(None)[0]),
        df=round(df[chain.free].sum()),
        cells=cell_estimates(step, completion, added, undetermined, df, inflation, settings.level),
        regressions=regressions(chain, step.theta, information, inflation),
        notices=(*implicit_notice(frame.structure), *notices),
        likelihood=summary,
        parameters=partial(saved_parameters, chain, step.theta, information, df, inflation),
    )


def link_squares(chain: Chain, theta: Floats, filled: Floats) -> float:
    """The sum of squared residuals of the filled table, over the chain's regressions."""
    vectors, _ = chain.rows(theta)
    squares = sum(
        active * ((vectors @ own) * vectors).sum(axis=1) for active, own in zip(chain.active, filled, strict=True)
    )
    return float(np.maximum(squares, 0.0) @ chain.frame.spread[[link.response for link in chain.links]] ** 2)


def links_of_cells(chain: Chain) -> np.ndarray:
    """The link that explains each cell. For a cell without one the answer is arbitrary."""
    frame = chain.frame
    table = np.zeros(frame.modelled.shape, dtype=int)
    for index, link in enumerate(chain.links):
        table[chain.active[:, index], link.response] = index
    return table[frame.regime[frame.cell_row], frame.cell_variable]


def cell_estimates(
    step: Expectation,
    completion: Completion,
    added: Floats,
    undetermined: Mask,
    df: Floats,
    inflation: Floats,
    level: float,
) -> CellEstimates:
    frame, links = step.frame, links_of_cells(step.chain)
    squares = frame.cell_spread**2
    spread = completion.with_parameters(added * squares, step.variances * squares)
    spread = replace(spread, variance=np.where(undetermined & (spread.variance != 0), np.nan, spread.variance))
    cells = summarise(spread, frame.system.cells, inflation[links], df[links], level)
    # An identity seen in the data fixes a cell too, but `deduced` is for what the model's own constraints fix.
    stated = np.bincount(frame.system.constraints.function.pattern().indices, minlength=len(links)) > 0
    return replace(cells, deduced=cells.deduced & stated)


def implicit_notice(structure: Structure) -> list[Notice]:
    if not (pieces := structure.implicit):
        return []
    block = structure.blocks[0]
    terms = " + ".join(dict.fromkeys(name.partition("[")[0] for name in block.terms[1:])) or "1"
    names, responses = listing(f"`{piece.column}`" for piece in pieces), ", ".join(piece.label for piece in pieces)
    message = f"no equation explains the incomplete predictor {names}; `{responses} ~ {terms}` is assumed"
    return [Notice("no_equation", f"line {block.line}: {message}")]


def _fit_single(system: System, settings: Settings) -> PartFit:
    fit = fit_ancova(system, settings, describe=closed_form_likelihood if system.equations else None)
    if settings.trace and fit.likelihood is not None:
        # The iterations are for the reader: they end where the closed form already is.
        try:
            traced = likelihood(maximum_of(system, settings.clock), with_trace=True)
        except TimeLimitError:
            raise
        except (EstimationError, UsageError):
            return fit
        return replace(fit, likelihood=replace(fit.likelihood, iterations=traced.iterations, trace=traced.trace))
    return fit
