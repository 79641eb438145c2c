"""Values, standard errors and intervals for the cells of a system that has only plain constraints."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from emdsl.conditioning.selection import asked_as_means
from emdsl.families.latent.constrained import ConstrainedDraws
from emdsl.families.latent.copula import Copula, correlation_matrix
from emdsl.families.latent.guards import linear_reach
from emdsl.families.latent.marginals import Marginal
from emdsl.families.latent.nearest import nearest_allowed
from emdsl.families.latent.parameters import Estimate
from emdsl.families.latent.prediction import Normals, Prediction
from emdsl.inference.estimates import CellEstimates
from emdsl.inference.hessian import t_quantile
from emdsl.ir.kinds import LevelProbabilities, nearest_interval
from emdsl.ir.system import HELPER, System
from emdsl.ir.transforms import FUNCTIONS
from emdsl.numerics.arrays import Floats, Mask, linked
from emdsl.settings import Settings

NUDGE = 1e-3  # of a standard error, for derivatives in the parameters
REACH = 4.75  # a standard normal lies beyond this once in a million
SIMULATED_CELLS, FEWEST_DRAWS, MOST_DRAWS = 400_000, 40, 300
MOST_MOVES = 1_000


class Predictive:
    """The cells given a fit. `shares` may be set before anything is asked, to weigh each row's cases differently."""

    def __init__(self, system: System, estimate: Estimate, settings: Settings) -> None:
        self.system, self.estimate, self.settings = system, estimate, settings
        self.prediction = Prediction(system, estimate.model)
        self.step = self.prediction.expect(estimate.theta)
        self.shares, self.as_means = self.step.shares, asked_as_means(system, settings)

    @cached_property
    def normals(self) -> Normals:
        return self.prediction.normals(self.step)

    @cached_property
    def marginals(self) -> list[Marginal]:
        """At the estimates themselves."""
        return self.prediction.marginals(self.step, self.shares, self.normals)

    @cached_property
    def widened(self) -> list[Marginal]:
        """With the amounts' variances corrected for degrees of freedom, plus what the parameters' errors add."""
        prediction, estimate, model = self.prediction, self.estimate, self.estimate.model
        if all(marginal.amounts is None for marginal in self.marginals):
            return self.marginals
        base = prediction.normals(prediction.expect(estimate.theta, self.step)).centre
        added = np.zeros(base.shape)
        for direction in estimate.directions():
            self.settings.clock.remaining()
            moved = prediction.normals(prediction.expect(estimate.theta + NUDGE * direction, self.step)).centre
            added += ((moved - base) / NUDGE) ** 2
        explaining = prediction.cases.regression
        sd = np.sqrt((self.normals.sd**2 + added) * np.append(estimate.inflation, 1.0)[explaining])
        sd = np.where(np.append(model.has_variance, False)[explaining], sd, self.normals.sd)
        return prediction.marginals(self.step, self.shares, replace(self.normals, sd=sd))

    def separately(self, level: float) -> CellEstimates:
        """Each cell from its own marginal distribution. A cell without one is undetermined."""
        found = CellEstimates.bare(np.full(len(self.system.cells), np.nan))
        found.undetermined[:] = True
        mean, median, probabilities = np.full(len(found.value), np.nan), np.full(len(found.value), np.nan), []
        for marginal, wide in zip(self.marginals, self.widened, strict=True):
            cells, window, kind = marginal.cells, marginal.window, self.system.kind(marginal.window.column)
            mean[cells], found.undetermined[cells] = marginal.moments()[0], False
            if window.score is None:
                probabilities.append(level_probabilities(self.system, marginal))
            if kind.is_factor:
                found.value[cells] = median[cells] = mean[cells] = _most_probable(marginal)
                continue
            tail = float(ndtr(t_quantile((1 - level) / 2, self.estimate.df_of(window))))
            found.se[cells] = wide.moments()[1]
            found.lower[cells], found.upper[cells] = wide.quantile(tail), wide.quantile(1 - tail)
            found.value[cells] = median[cells] = _most_probable(marginal) if kind.levels else mean[cells]
            if window.score is not None and window.piece.transform != "identity" and not window.outcomes:
                as_median = ~self.as_means[cells]
                middle = marginal.quantile(0.5)
                median[cells] = np.where(as_median | (self.settings.point == "mean"), middle, mean[cells])
                found.value[cells[as_median]] = middle[as_median]
                found.se[cells[as_median]] = _se_of_median(wide, middle)[as_median]
            elif len(kind.possible) > 1 and not kind.levels:
                found.value[cells] = _outside_gaps(marginal, mean[cells], kind.possible)
        return replace(found, mean=mean, median=median, probabilities=tuple(probabilities))

    @cached_property
    def live(self) -> Mask:
        """(constraint rows,): those that the cells could break. The others must change nothing."""
        system, rows = self.system, self.system.constraints
        copula, every = Copula(len(system.cells), self.marginals), np.arange(len(system.cells))
        grid = copula.to_data(every, np.tile(np.linspace(-REACH, REACH, 2), (len(every), 1)).T)
        ends = np.where(copula.curved, grid, [system.cells.lower, system.cells.upper])
        least, most = linear_reach(rows, ends[0], ends[1])
        live, curved = (least < rows.lower) | (most > rows.upper), rows.function.nonlinear_rows()
        pattern = rows.function.pattern()
        alone = np.flatnonzero(curved & (np.diff(pattern.indptr) == 1) & (pattern @ ~copula.curved == 0))
        if len(alone):
            grid = copula.to_data(every, np.tile(np.linspace(-REACH, REACH, 77), (len(every), 1)).T)
            live[alone] = np.any(list(map(rows.take(alone).broken, grid)), axis=0)
        return live

    def estimates(self, level: float) -> CellEstimates:
        found, system = self.separately(level), self.system
        draws = ConstrainedDraws(self.prediction)
        values = (
            np.where(found.undetermined, draws.typical[0], found.value) if found.undetermined.any() else found.value
        )
        if len(system.constraints) and self.live.any():
            rows = system.constraints.take(np.flatnonzero(self.live))
            in_rows = np.bincount(rows.function.pattern().indices, minlength=len(values)) > 0
            row = self.prediction.row_of_cell
            reached = in_rows | np.isin(row, row[in_rows & (row >= 0)])
            given = self._propagated(level, in_rows, reached) or self._simulated(level, draws, reached)
            reached = reached & ~np.isnan(given.value)
            found = replace(_overlaid(found, given, reached), probabilities=given.probabilities or found.probabilities)
            values = np.where(reached, found.value, values)
        return replace(found, value=nearest_allowed(system, values, self.settings))

    def _propagated(self, level: float, in_rows: Mask, reached: Mask) -> CellEstimates | None:
        """By expectation propagation, where the constraints are linear and the cells in them have smooth maps."""
        from emdsl.conditioning import LatentNormal, NotSettled, condition

        system = self.system
        rows = system.constraints.take(np.flatnonzero(self.live))
        stepped = [marginal for marginal in self.marginals if marginal.window.outcomes or marginal.window.coarse]
        if rows.function.products or any(in_rows[marginal.cells].any() for marginal in stepped):
            return None
        smooth = [marginal for marginal in self.marginals if not marginal.window.outcomes]
        # A whole number's steps are left to the final rounding.
        smooth = [replace(marginal, window=replace(marginal.window, whole=False)) for marginal in smooth]
        copula = Copula(len(reached), smooth)
        precision = correlation_matrix(self.prediction, self.step, self.normals, self.shares, copula.curved, True)
        try:
            latent = LatentNormal(np.zeros(len(reached)), precision)
            given = condition(latent, system.cells, rows, copula, clock=self.settings.clock)
            ratio = np.ones(len(reached))
            for plain, wide in zip(self.marginals, self.widened, strict=True):
                ratio[plain.cells] = (wide.moments()[1] + 1e-300) / (plain.moments()[1] + 1e-300)
            conditional = given.marginals(np.array([0.5]))
            extra = np.maximum(ratio**2 - 1, 0.0)
            as_means = reached if self.settings.point == "mean" else self._in_totals(in_rows)
            found = given.estimates(
                level, as_means, (extra * conditional.latent_variance, extra * conditional.variance)
            )
        except NotSettled:
            return None
        return replace(found, value=np.where(copula.curved | in_rows, found.value, np.nan))

    def _in_totals(self, in_rows: Mask) -> Mask:
        """The cells to give as means: all but the transformed ones that no two-sided constraint reaches."""
        rows = self.system.constraints
        row_sets, cell_sets = linked(rows.function.pattern())
        means = in_rows & np.isin(cell_sets, row_sets[np.isfinite(rows.lower) & np.isfinite(rows.upper)])
        for marginal in self.marginals:
            means[marginal.cells] |= (marginal.window.piece.transform == "identity") | self.as_means[marginal.cells]
        return means

    def _frequencies(self, draws: Floats, reached: Mask) -> tuple[LevelProbabilities, ...]:
        """The probabilities of levels; for the numeric cells that constraints reach, as the draws show them."""
        found = []
        for marginal in (marginal for marginal in self.marginals if marginal.window.score is None):
            seen = (draws[:, marginal.cells, None] == marginal.window.outcome_values).sum(axis=0)
            # The unconstrained probabilities count as one more draw, so that no possible level gets 0.
            shares = (seen + marginal.probabilities) / (seen.sum(axis=1, keepdims=True) + 1)
            used = reached[marginal.cells, None] & (not self.system.kind(marginal.window.column).is_factor)
            updated = replace(marginal, probabilities=np.where(used, shares, marginal.probabilities))
            found.append(level_probabilities(self.system, updated))
        return tuple(found)

    def _simulated(self, level: float, draws: ConstrainedDraws, reached: Mask) -> CellEstimates:
        """From draws with a fixed seed, so the result is the same on every run."""
        generator, step, cells = np.random.default_rng(0), replace(self.step, shares=self.shares), self.system.cells
        drawn, most = [], MOST_DRAWS // (3 if draws.two_sided.any() else 1)
        for _ in range(int(np.clip(SIMULATED_CELLS // len(cells), FEWEST_DRAWS, most))):
            self.settings.clock.remaining()
            drawn.append(draws.approximate(step, generator))
            if draws.moves > MOST_MOVES and len(drawn) >= FEWEST_DRAWS:
                break
        found = summarised(self.system, np.array(drawn), level)
        found = replace(found, probabilities=self._frequencies(np.array(drawn), reached))
        # Among cells with no equation, only one to a constraint can be told from the others.
        pattern, free = self.system.constraints.function.pattern(), ~draws.modelled & (cells.variable != HELPER)
        equalities = self.system.constraints.is_equality & (pattern.astype(bool) @ free.astype(float) == 1)
        undetermined = free & (pattern.T @ equalities.astype(float) == 0)
        se, lower, upper = np.where(undetermined, np.nan, [found.se, found.lower, found.upper])
        return replace(found, se=se, lower=lower, upper=upper, undetermined=undetermined & reached)


def summarised(system: System, draws: Floats, level: float) -> CellEstimates:
    """From (draws, cells). A factor gets no value here, and a mean in a gap moves to the likeliest interval."""
    mean = draws.mean(axis=0)
    found = CellEstimates.bare(mean.copy())
    found.se[:] = draws.std(axis=0, ddof=1)
    found.lower[:], found.upper[:] = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
    for name, kind in system.kinds.items():
        if name not in system.columns or len(kind.possible) < 2:
            continue
        cells = system.columns[name].cells
        drawn = draws[:, cells]
        inside = np.array([(drawn >= low) & (drawn <= high) for low, high in kind.possible])
        likeliest = np.take_along_axis(inside, inside.sum(axis=1).argmax(axis=0)[None, None], axis=0)[0]
        low, high = nearest_interval(kind.possible, mean[cells])
        within = (drawn * likeliest).sum(axis=0) / np.maximum(likeliest.sum(axis=0), 1)
        found.value[cells] = np.where((mean[cells] >= low) & (mean[cells] <= high), mean[cells], within)
        if kind.is_factor:
            found.value[cells] = np.nan
    return replace(found, mean=mean, median=found.value.copy())


def _overlaid(base: CellEstimates, other: CellEstimates, chosen: Mask) -> CellEstimates:
    names = ("value", "se", "lower", "upper", "deduced", "undetermined", "mean", "median")
    return replace(base, **{name: np.where(chosen, getattr(other, name), getattr(base, name)) for name in names})


def level_probabilities(system: System, marginal: Marginal) -> LevelProbabilities:
    """With the levels in the column's own order, and any that cannot occur at 0."""
    window, kind = marginal.window, system.kind(marginal.window.column)
    levels, values = (kind.levels, kind.values) if kind.levels else (window.labels, window.outcomes)
    probabilities = marginal.probabilities @ (window.outcome_values[:, None] == np.array(values))
    return LevelProbabilities(window.column, levels, system.cells.row[marginal.cells], probabilities)


def _most_probable(marginal: Marginal) -> Floats:
    return marginal.window.outcome_values[np.argmax(marginal.probabilities, axis=1)]


def _se_of_median(marginal: Marginal, median: Floats) -> Floats:
    """The standard deviation on the link scale, carried to the data's scale by the slope at the median."""
    link = FUNCTIONS[marginal.window.piece.transform]
    below, above = (link.value(marginal.quantile(float(ndtr(side)))) for side in (-1.0, 1.0))
    with np.errstate(all="ignore"):
        se = (above - below) / 2 / link.slope(median)
    return np.where(np.isfinite(se), se, marginal.moments()[1])


def _outside_gaps(marginal: Marginal, mean: Floats, possible: tuple[tuple[float, float], ...]) -> Floats:
    """The mean, or where that lies in a gap, the median."""
    low, high = nearest_interval(possible, mean)
    in_gap = (mean < low) | (mean > high)
    return np.where(in_gap, marginal.quantile(0.5), mean) if in_gap.any() else mean
