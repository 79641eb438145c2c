"""Iterate E- and M-steps to a maximum of the likelihood (Dempster, Laird and Rubin), with Anderson acceleration."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal.estep import Expectation, KnownTotals
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.identities import describe, try_identity, with_evident_identities, with_identities
from emdsl.families.normal.model import FactoredNormal, Statistics, ZeroVariance
from emdsl.ir.system import Constraints
from emdsl.notices import Notice, listing
from emdsl.numerics.anderson import Anderson
from emdsl.numerics.arrays import Floats
from emdsl.settings import Clock

MOST_ITERATIONS = 2_000
MOST_STALLED = 300  # iterations whose steps do not shrink: the parameters are drifting towards a singular matrix
RIDGE = 1.0


class NotConverged(Exception):
    def __init__(self, theta: Floats) -> None:
        self.theta = theta


@dataclass(frozen=True)
class Maximum:
    """Where the iterations ended. `constraints` are the system's, and any identities found in the data."""

    normal: FactoredNormal
    constraints: Constraints
    step: Expectation
    statistics: Statistics
    history: list[tuple[Floats, float]]  # the parameters and the deviance of each accepted iteration
    notices: list[Notice] = field(default_factory=list)


def iterate(
    normal: FactoredNormal, theta: Floats, expect: Callable[[Floats], tuple[Statistics, float]], clock: Clock
) -> tuple[Statistics, list[tuple[Floats, float]]]:
    """The last call of `expect` is at the returned history's last parameters."""
    statistics, deviance = expect(theta)
    rows = statistics.counts.sum()
    tolerance = 1e-10 if rows < 5_000 else 1e-8  # either is far below the sampling error, 1 / sqrt(rows)
    history, mixer = [(theta, deviance)], Anderson()
    shortest, stalled = np.inf, 0
    for _ in range(MOST_ITERATIONS):
        clock.remaining()
        image = normal.maximise(statistics)
        distance = normal.distance(theta, image, statistics)
        shortest, stalled = (distance, 0) if distance < 0.9 * shortest else (shortest, stalled + 1)
        # Nearly collinear columns put a floor of rounding error under the steps.
        if distance < tolerance or (distance < 1e-5 and stalled > 30):
            return statistics, history
        if stalled > MOST_STALLED:
            break
        proposal, found = mixer.propose(theta, image), None
        if proposal is not image:
            proposal = image + (proposal - image) / max(1.0, np.abs(proposal - image).max() / 2)
            found = _attempt(expect, proposal)
            if found is None or not found[1] <= deviance + 1e-13 * (abs(deviance) + rows * normal.frame.k):
                mixer.forget()
                found = None
        theta, (statistics, deviance) = (image, expect(image)) if found is None else (proposal, found)
        history.append((theta, deviance))
    raise NotConverged(theta)


def _attempt(expect: Callable[[Floats], tuple[Statistics, float]], theta: Floats) -> tuple[Statistics, float] | None:
    try:
        with np.errstate(all="ignore"):
            return expect(theta)
    except np.linalg.LinAlgError:
        return None


def maximise_from(
    normal: FactoredNormal, constraints: Constraints, theta: Floats, clock: Clock, counts: Floats | None = None
) -> Maximum:
    known, last = KnownTotals.of(normal.frame, constraints), list[Expectation]()

    def expect(at: Floats) -> tuple[Statistics, float]:
        last[:] = [Expectation(normal, at, known, counts, iterating=True)]
        return last[0].summarise()

    statistics, history = iterate(normal, theta, expect, clock)
    return Maximum(normal, constraints, last[0], statistics, history)


def first_statistics(frame: Frame) -> Statistics:
    """Fill the cells with `start` values or column means, and keep the columns' observed variances."""
    cells = frame.system.cells
    given = np.nan_to_num(frame.standardised(cells.start), nan=0.0, posinf=0.0, neginf=0.0)
    products, diagonal = frame.products(given), range(frame.k)
    for group in frame.groups:
        weights = None if frame.root_weights is None else np.tile(frame.root_weights[group.rows] ** 2, len(group.cells))
        products[group.regime, diagonal, diagonal] += np.bincount(group.variables.ravel(), weights, frame.k)
    return Statistics(products, frame.row_counts)


def complete_statistics(frame: Frame) -> Statistics:
    counts = np.zeros(len(frame.regimes))
    for regime, rows in frame.complete:
        counts[regime] = rows.stop - rows.start
    return Statistics(frame.complete_products, counts)


def first_parameters(normal: FactoredNormal, complete: Statistics | None, filled: Callable[[], Statistics]) -> Floats:
    """Those of the complete rows where there are many: they are nearer the maximum than column means are."""
    if complete is not None and complete.counts.min() >= 100 * normal.frame.width:
        with suppress(ZeroVariance):
            return normal.maximise(complete)
    return normal.maximise(filled())


def maximise_likelihood(frame: Frame, clock: Clock) -> Maximum:
    """Where a variance goes to zero, take in the identity behind it; if there is none, add a light ridge prior."""
    normal, found = with_evident_identities(FactoredNormal(frame))
    notices: list[Notice] = []
    complete = complete_statistics(frame) if np.isnan(frame.system.cells.start).all() else None
    while True:
        constraints = with_identities(normal)
        try:
            maximum = maximise_from(
                normal, constraints, first_parameters(normal, complete, partial(first_statistics, frame)), clock
            )
            return replace(maximum, notices=[*(describe(normal, index) for index in found), *notices])
        except ZeroVariance as singular:
            index, coefficients = singular.regression, singular.coefficients
        except NotConverged as stopped:
            index = normal.free[np.argmin(stopped.theta[[normal.spans[free].stop for free in normal.free]])]
            coefficients = stopped.theta[normal.spans[index]]
        if exact := try_identity(normal, index, np.abs(coefficients) > 1e-3):
            normal = exact
            found.append(index)
            continue
        regression = normal.regressions[index]
        strongest = regression.predictors[
            np.argsort(-np.abs(coefficients))[: np.count_nonzero(np.abs(coefficients) > 1e-3)]
        ]
        names = listing(f"`{frame.names[j]}`" for j in (regression.response, *strongest) if j != frame.k)
        if normal.ridge:
            raise EstimationError(f"`method em` did not converge: the data say too little about {names}")
        normal = FactoredNormal(frame, normal.regressions, RIDGE)
        message = (
            f"the likelihood has no maximum: too few rows hold {names} together, or they are almost exactly related. "
            "The fit adds a ridge prior worth one row, which shrinks the correlations slightly"
        )
        notices.append(Notice("regularised", message))
