"""Maximum likelihood for a normal model with several incomplete columns."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal import summary
from emdsl.families.normal.cells import NormalCells, ParameterUncertainty, complete
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.information import MOST_PARAMETERS, Information, Uncertainty
from emdsl.families.normal.iterate import Maximum, NotConverged, maximise_from, maximise_likelihood
from emdsl.families.normal.model import ZeroVariance
from emdsl.families.normal.structure import read_structure
from emdsl.families.normal.support import (
    coefficient_inflation,
    degrees_of_freedom,
    effective_pairs,
    observations,
    observed_together,
)
from emdsl.family import CellDistribution, Fitted, Resampler, Sampler, load_family
from emdsl.inference.estimates import FitSummary
from emdsl.ir.system import System
from emdsl.notices import Notice, listing, number
from emdsl.numerics.arrays import Floats
from emdsl.optimise.least_squares import direct_first
from emdsl.settings import Clock, Settings


@dataclass(frozen=True)
class NormalFit(Fitted):
    system: System
    maximum: Maximum
    uncertainty: Uncertainty
    information: Information | None  # None where there are too many parameters, or it is not wanted

    @cached_property
    def parameters(self) -> ParameterUncertainty:
        maximum, information = self.maximum, self.information
        degrees = degrees_of_freedom(maximum.normal, maximum.step.known, maximum.statistics)
        frame = maximum.normal.frame
        together = effective_pairs(observed_together(frame), observations(frame, maximum.step.known))
        if information is None:
            return ParameterUncertainty(None, np.zeros((maximum.normal.size, 0)), *degrees, together)
        return ParameterUncertainty(information.root, information.undetermined_directions, *degrees, together)

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        if system is not self.system:
            return load_family("em.normal").load([self.to_record()]).conditional(system, settings)
        return NormalCells(self.uncertainty, self.maximum.constraints, self.parameters, settings, (), self._posterior)

    def _posterior(self, cells: NormalCells) -> Sampler:
        from emdsl.families.normal.posterior import JointPosterior

        return JointPosterior(self.maximum, self.information, cells)

    def summary(self, settings: Settings) -> FitSummary:
        maximum, parameters = self.maximum, self.parameters
        normal, step, notices = maximum.normal, maximum.step, list(maximum.notices)
        if self.information is None:
            message = f"the uncertainty of {normal.size:,} parameters enters the standard errors by a rule of thumb"
            notices.append(Notice("approximate_se", message))
        inflation = coefficient_inflation(normal, parameters.df, parameters.inflation, parameters.together)
        return FitSummary(
            rss=summary.residual_squares(normal, step.theta, step.sums(None)[0]),
            df=round(parameters.df[normal.free].sum()),
            regressions=summary.regressions(normal, step.theta, self.information, inflation),
            notices=tuple(notices),
            likelihood=summary.likelihood(maximum, settings.trace),
        )

    def to_record(self) -> dict[str, Any]:
        maximum, parameters = self.maximum, self.parameters
        return summary.saved_parameters(
            maximum.normal,
            maximum.step.theta,
            self.information,
            parameters.df,
            parameters.inflation,
            parameters.together,
        )

    def deviance(self, values: Floats, settings: Settings) -> float:
        """The rise in the squared Mahalanobis distance of the filled rows."""
        frame, step = self.maximum.normal.frame, self.maximum.step
        best = direct_first(partial(complete, step, self.maximum.constraints), settings).medians
        rise = frame.products(frame.standardised(values)) - frame.products(frame.standardised(best))
        return float((rise * step.precisions).sum())

    def resampler(self, settings: Settings) -> Resampler:
        from emdsl.families.normal.bootstrap import NormalResampler

        return NormalResampler(self, settings)


def maximum_of(system: System, clock: Clock, jobs: int | None = 1) -> Maximum:
    return maximise_likelihood(Frame(system, read_structure(system), jobs), clock)


def fit_normal(system: System, settings: Settings, with_information: bool = True) -> NormalFit:
    """EM can stop on a saddle point, as on Murray's data; the information shows the way off it."""
    maximum = maximum_of(system, settings.clock, settings.jobs)
    notices = maximum.notices
    for _ in range(4):
        uncertainty, information = Uncertainty(maximum.step, settings.clock), None
        if with_information and maximum.normal.size <= MOST_PARAMETERS:
            information = uncertainty.information(maximum.statistics)
        if information is None or information.ascent is None:
            return NormalFit(system, replace(maximum, notices=notices), uncertainty, information)
        maximum, found = _leave_saddle(maximum, information.ascent, settings.clock)
        notices = notices + found
    raise EstimationError("`method em` found only saddle points of the likelihood; try `start` values")


def _leave_saddle(saddle: Maximum, ascent: Floats, clock: Clock) -> tuple[Maximum, list[Notice]]:
    frame, sides = saddle.normal.frame, []
    ascent = ascent * 0.2 / ascent[np.argmax(np.abs(ascent).round(8))]
    for sign in (1, -1):
        with suppress(ZeroVariance, NotConverged):
            sides.append(maximise_from(saddle.normal, saddle.constraints, saddle.step.theta + sign * ascent, clock))
    if not sides:
        raise EstimationError(f"the likelihood of {listing(frame.names[: frame.k])} has a saddle point and no maximum")
    if sides[-1].history[-1][1] < sides[0].history[-1][1] - 1e-7:
        sides.reverse()
    best, other = sides[0], sides[-1]
    gaps = np.abs(best.step.means - other.step.means)
    if gaps[cell := int(np.argmax(gaps))] < 1e-3:
        return best, []
    here, there = (number(frame.on_link_scale(side.step.means)[cell], 5) for side in (best, other))
    message = (
        f"the likelihood has more than one maximum: {frame.system.cell_name(cell)} is {here} here and {there} at "
        "another. `start` lines choose between them"
    )
    return best, [Notice("multiple_optima", message)]
