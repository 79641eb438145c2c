"""The E-step for the variables that depend on each other: in each case, a multivariate normal cut to a box.

Its probability and moments come from expectation propagation (Cunningham, Hennig and Lacoste-Julien, 2011): each
interval is replaced by the normal factor, or site, that gives its variable the right mean and variance. That is exact
for a case with at most one interval. The cavity of a variable is its distribution without its own site.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.families.latent.cases import Cases
from emdsl.families.latent.model import Model, Values
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, from_entries, joined, members
from emdsl.numerics.intervals import LOG_ROOT_2_PI, IntervalMoments, interval_moments, without_site

SHARPEST = 1e-7  # the least share of its cavity's variance that a site leaves
SLOT_COUNTS = np.unique(np.round(1.4 ** np.arange(30))).astype(int)  # few sizes make few, large batches


@dataclass(frozen=True)
class Batch:
    """Cases with about as many unknown variables. Each has its intervals first, and is padded to the same length."""

    cases: Ints  # (n,), from the most intervals to the fewest
    slots: Ints  # (n, slots): positions among the dependent variables; beyond them for padding
    counts: Ints  # (most intervals,): how many cases have an interval in each slot
    pattern: Ints | None  # (n,): into `entries`, where cases share their covariance; otherwise each has its own
    entries: Ints  # (patterns, slots, slots): flat positions in the regimes' padded precisions
    sites: tuple[Ints, Ints]  # the case and slot of each interval


@dataclass(frozen=True)
class BatchPosterior:
    mean: Floats  # (n, slots)
    covariance: Floats  # (patterns, slots, slots)
    site_precision: Floats  # (n, slots)
    site_shift: Floats  # (n, slots): precision times mean
    cavity_mean: Floats  # (sites,)
    cavity_sd: Floats
    tilted: IntervalMoments | None  # (sites,)


@dataclass(frozen=True)
class Posterior:
    vectors: Floats  # (regressions, columns): each turns a case into a residual
    variances: Floats  # (regressions,)
    means: Floats  # (cases, columns): the dependent variables, then the covariates
    batches: list[BatchPosterior]
    log_likelihood: Floats  # (cases,)


class DependentPart:
    """A regime is a set of regressions that apply together."""

    def __init__(self, model: Model, cases: Cases) -> None:
        self.model, self.cases = model, cases
        self.variables = np.flatnonzero(model.dependent)
        self.size = len(self.variables)
        self.regressions = np.flatnonzero(model.dependent[model.variables])
        used = [model.regressions[index].predictors for index in self.regressions]
        self.columns = np.unique(np.concatenate([self.variables, *used]))
        self.known = np.ascontiguousarray(cases.known[:, self.columns])
        self.weighted = model.has_variance[self.regressions] & (cases.precision is not None)
        first, self.regime = distinct_rows(cases.regression[:, self.variables])
        explaining = cases.regression[first]
        self.active: Mask = explaining[:, model.variables[self.regressions]] == self.regressions  # by regime
        self.unexplained: Mask = explaining[:, self.variables] < 0  # by regime
        self.by_regime = members(self.regime) if len(first) > 1 else [slice(None)]

        unknown = ~cases.exact[:, self.variables]
        bounded = cases.bounded[:, self.variables] & unknown
        slot_count = np.minimum(SLOT_COUNTS[np.searchsorted(SLOT_COUNTS, unknown.sum(axis=1))], self.size)
        kinds = np.where(unknown.any(axis=1), 2 * slot_count + bounded.any(axis=1), 0)
        self.padded = 2 * self.size
        self.batches = [
            self._batch(np.flatnonzero(kinds == kind), kind // 2, unknown, bounded)
            for kind in np.unique(kinds[kinds > 0])
        ]
        self.dimension = self.active.sum(axis=1)[self.regime] - (unknown & ~self.unexplained[self.regime]).sum(axis=1)

    def _batch(self, cases: Ints, slots: int, unknown: Mask, bounded: Mask) -> Batch:
        intervals = bounded[cases].sum(axis=1)
        order = np.argsort(-intervals, kind="stable")
        cases, intervals = cases[order], intervals[order]
        chosen = np.argsort(-(unknown[cases].astype(np.int8) + bounded[cases]), axis=1, kind="stable")[:, :slots]
        chosen = np.where(np.take_along_axis(unknown[cases], chosen, axis=1), chosen, self.size + np.arange(slots))
        first, pattern = np.arange(len(cases)), None
        if not intervals[0] and self.cases.precision is None:
            first, pattern = distinct_rows(np.column_stack([chosen, self.regime[cases]]))
        distinct = chosen[first]
        entries = (self.regime[cases[first], None, None] * self.padded + distinct[:, :, None]) * self.padded + distinct[
            :, None
        ]
        has_site = np.arange(intervals[0]) < intervals[:, None]
        case, slot = np.nonzero(has_site)
        return Batch(cases, chosen, has_site.sum(axis=0), pattern, entries, (case, slot))

    @cached_property
    def _ends(self) -> list[tuple[Floats, Floats, Ints, Ints]]:
        """For each batch, (n, slots) each: the intervals' ends, and the cut points that they are relative to."""
        cases, found = self.cases, []
        for batch in self.batches:
            real = batch.slots < self.size
            at = batch.cases[:, None], self.variables[np.minimum(batch.slots, self.size - 1)]
            low, high = np.where(real, cases.low[at], -np.inf), np.where(real, cases.high[at], np.inf)
            found.append((low, high, cases.low_cut[at], cases.high_cut[at]))
        return found

    def intervals(self, batch: int, cuts: Floats) -> tuple[Floats, Floats]:
        low, high, low_cut, high_cut = self._ends[batch]
        return low + cuts[low_cut], high + cuts[high_cut]

    def _residual_precisions(self, variances: Floats) -> Floats:
        """(cases, regressions), or one row that serves all cases."""
        found = self.active / variances
        found = found if len(found) == 1 else found[self.regime]
        if self.cases.precision is None:
            return found
        return found * np.where(self.weighted, self.cases.precision[:, None], 1.0)

    def posterior(self, values: Values, start: Posterior | None, sweeps: int) -> Posterior:
        """The sites start from those of `start`, and each is updated `sweeps` times."""
        vectors = -values.slopes[np.ix_(self.regressions, self.columns)]
        vectors[np.arange(len(vectors)), np.searchsorted(self.columns, self.model.variables[self.regressions])] = 1.0
        variances, inner = values.variances[self.regressions], vectors[:, : self.size]
        # The precision among the variables in each regime: a fixed part, and a part that `weights` multiplies.
        precisions = np.zeros((2, len(self.active), self.padded, self.padded))
        for part, chosen in zip(precisions, (~self.weighted, self.weighted), strict=True):
            part[:, : self.size, : self.size] = (inner.T * (self.active * chosen / variances)[:, None]) @ inner
        diagonal = np.arange(self.padded)
        precisions[0][:, diagonal, diagonal] += np.hstack([self.unexplained, np.ones_like(self.unexplained)])

        weights = self._residual_precisions(variances)
        residuals = self.known @ vectors.T
        shifts = np.zeros((len(self.cases), self.padded))
        shifts[:, : self.size] = -(residuals * weights) @ inner
        filled, logs, found = np.zeros(shifts.shape), np.zeros(len(shifts)), []
        for at, batch in enumerate(self.batches):
            precision = precisions[0].take(batch.entries)
            if self.cases.precision is not None:
                precision += precisions[1].take(batch.entries) * self.cases.precision[batch.cases, None, None]
            where = batch.cases[:, None], batch.slots
            if len(batch.counts):
                earlier = None if start is None else start.batches[at]
                ends = self.intervals(at, values.cuts)
                result, logs[batch.cases] = _propagate(batch, precision, shifts[where], ends, earlier, sweeps)
            else:
                result, logs[batch.cases] = _condition(batch, precision, shifts[where])
            filled[where] = result.mean
            found.append(result)

        filled = filled[:, : self.size]
        residuals += filled @ inner.T
        logs += 0.5 * np.log(np.where(weights > 0, weights, 1.0)).sum(axis=1) - LOG_ROOT_2_PI * self.dimension
        logs -= 0.5 * np.einsum("ij,ij->i", residuals * weights, residuals)
        if self.unexplained.any():
            logs -= 0.5 * (filled**2 * self.unexplained[self.regime]).sum(axis=1)
        means = self.known.copy()
        means[:, : self.size] += filled
        return Posterior(vectors, variances, means, found, logs)

    def products(self, posterior: Posterior, weights: Floats) -> Floats:
        """(regimes, columns, columns): the expected sums of products, with these weights on the cases."""
        rooted = posterior.means * np.sqrt(weights)[:, None]
        products = np.array([(block := rooted[cases]).T @ block for cases in self.by_regime])
        covariances = np.zeros(len(products) * self.padded**2)
        for batch, found in zip(self.batches, posterior.batches, strict=True):
            totals = weights[batch.cases] if batch.pattern is None else np.bincount(batch.pattern, weights[batch.cases])
            sums = (found.covariance * totals[:, None, None]).ravel()
            covariances += np.bincount(batch.entries.ravel(), sums, len(covariances))
        squares = covariances.reshape(-1, self.padded, self.padded)
        products[:, : self.size, : self.size] += squares[:, : self.size, : self.size]
        return products

    def sums(self, posterior: Posterior, weights: Floats) -> tuple[Floats, Floats]:
        """Each regression's expected products, (regressions, columns, columns), and its number of rows."""
        products = np.tensordot((self.active * ~self.weighted).T, self.products(posterior, weights), 1)
        if self.cases.precision is not None:
            scaled = self.products(posterior, weights * self.cases.precision)
            products += np.tensordot((self.active * self.weighted).T, scaled, 1)
        return products, np.bincount(self.regime, weights).astype(float) @ self.active

    def add_gradient(
        self, posterior: Posterior, sums: tuple[Floats, Floats], weights: Floats, gradient: Floats, by_cut: Floats
    ) -> None:
        """By Fisher's identity: the expected gradient of the complete-data log-likelihood."""
        model, (products, counts) = self.model, sums
        by_slope, by_variance = np.zeros((len(model.regressions), model.width)), np.zeros(len(model.regressions))
        moments = (products @ posterior.vectors[:, :, None])[:, :, 0] / posterior.variances[:, None]
        by_slope[np.ix_(self.regressions, self.columns)] = moments
        by_variance[self.regressions] = ((moments * posterior.vectors).sum(axis=1) - counts) / 2
        parameters, regressions, predictors = model.entries
        gradient[parameters] += by_slope[regressions, predictors]
        gradient[model.log_variances] += by_variance[model.has_variance]
        if len(by_cut) > 1:
            by_cut += weights @ self._cut_slopes(posterior, len(by_cut))

    def _cut_slopes(self, posterior: Posterior, cuts: int) -> Sparse:
        """(cases, cuts): how each case's log-likelihood changes with each cut point."""
        slopes, cases, columns = [np.zeros(0)], [np.zeros(0)], [np.zeros(0)]
        for batch, found, ends in zip(self.batches, posterior.batches, self._ends, strict=True):
            if found.tilted is not None:
                slopes += [-found.tilted.at_lower / found.cavity_sd, found.tilted.at_upper / found.cavity_sd]
                cases += [batch.cases[batch.sites[0]]] * 2
                columns += [ends[2][batch.sites], ends[3][batch.sites]]
        return from_entries(joined(slopes), joined(cases), joined(columns), (len(self.cases), cuts))

    def _with_residual(self, posterior: Posterior, regression: int) -> Floats:
        """(cases, dependent variables): each variable's covariance with the regression's residual."""
        vector = np.append(posterior.vectors[regression, : self.size], np.zeros(self.size))
        found = np.zeros((len(self.cases), self.padded))
        for batch, found_here in zip(self.batches, posterior.batches, strict=True):
            first = slice(None) if batch.pattern is None else np.unique(batch.pattern, return_index=True)[1]
            product = (found_here.covariance @ vector[batch.slots[first]][:, :, None])[:, :, 0]
            found[batch.cases[:, None], batch.slots] = product if batch.pattern is None else product[batch.pattern]
        return found[:, : self.size]

    def add_scores(self, posterior: Posterior, averaging: Sparse, scores: Floats, by_cut: Floats) -> Floats:
        """As `add_gradient` for each row: `averaging` is (rows, cases), and the results have a first axis of rows.

        It returns the share of each regression's residual variance that the data reveal, (regressions,).
        """
        weights = np.broadcast_to(self._residual_precisions(posterior.variances), (len(self.cases), len(self.weighted)))
        revealed, shares = np.ones(len(self.regressions)), averaging.sum(axis=0)
        residuals = posterior.means @ posterior.vectors.T
        for at, index in enumerate(self.regressions.tolist()):
            covariance = self._with_residual(posterior, at) * weights[:, at, None]
            moments = (averaging * (residuals[:, at] * weights[:, at])) @ posterior.means
            moments[:, : self.size] += averaging @ covariance
            predictors = np.searchsorted(self.columns, self.model.regressions[index].predictors)
            scores[:, self.model.coefficients(index)] += moments[:, predictors]
            rows = averaging @ (weights[:, at] > 0)
            if self.model.has_variance[index]:
                scores[:, self.model.starts[index + 1] - 1] += (moments @ posterior.vectors[at] - rows) / 2
            revealed[at] = 1 - shares @ covariance @ posterior.vectors[at, : self.size] / max(rows.sum(), 1e-300)
        by_cut += (averaging @ self._cut_slopes(posterior, by_cut.shape[1])).toarray()
        return revealed


def distinct_rows(matrix: Ints) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and each row's set. Sorting random hashes is faster than sorting rows."""
    multipliers = np.random.default_rng(0).integers(2**62, size=matrix.shape[1])
    return np.unique(matrix.astype(np.int64) @ multipliers, return_index=True, return_inverse=True)[1:]


def _inverse(precision: Floats) -> tuple[Floats, Floats]:
    """Of a stack of matrices: the inverses, and the logs of the determinants."""
    if precision.shape[1] == 1:
        return 1 / precision, np.log(precision[:, 0, 0])
    roots = np.linalg.cholesky(precision)
    return np.asarray(np.linalg.inv(precision), dtype=float), 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(
        axis=1
    )


def _condition(batch: Batch, precision: Floats, shift: Floats) -> tuple[BatchPosterior, Floats]:
    """For cases without an interval. The second result is their part of the log-likelihood that needs no residual."""
    covariance, log_determinant = _inverse(precision)
    pattern = slice(None) if batch.pattern is None else batch.pattern
    mean = np.einsum("nij,nj->ni", covariance[pattern], shift)
    zero, empty = np.broadcast_to(0.0, mean.shape), np.zeros(0)
    return BatchPosterior(mean, covariance, zero, zero, empty, empty, None), -0.5 * log_determinant[pattern]


def cavity(mean: Floats, variance: Floats, site_precision: Floats, site_shift: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of a variable with its own site taken out."""
    centre, precision = without_site(mean, variance, site_precision, site_shift, 1e-3 * SHARPEST)
    return centre, precision**-0.5


def _propagate(
    batch: Batch,
    precision: Floats,
    shift: Floats,
    ends: tuple[Floats, Floats],
    start: BatchPosterior | None,
    sweeps: int,
) -> tuple[BatchPosterior, Floats]:
    """As `_condition`, for cases with intervals. `precision` is overwritten."""
    low, high = ends
    site_precision = np.zeros(shift.shape) if start is None else start.site_precision.copy()
    site_shift = np.zeros(shift.shape) if start is None else start.site_shift.copy()
    diagonal = np.arange(shift.shape[1])
    precision[:, diagonal, diagonal] += site_precision
    covariance, log_determinant = _inverse(precision)
    mean = np.einsum("nij,nj->ni", covariance, shift + site_shift)
    for _ in range(sweeps if len(batch.counts) > 1 else 1):
        for slot, n in enumerate(batch.counts):
            at = slice(n), slot
            variance = covariance[:n, slot, slot].copy()
            centre, sd = cavity(mean[at], variance, site_precision[at], site_shift[at])
            tilted = interval_moments((low[at] - centre) / sd, (high[at] - centre) / sd)
            new_mean, new_variance = centre + sd * tilted.mean, sd**2 * np.maximum(tilted.variance, SHARPEST)
            site_precision[at] = 1 / new_variance - sd**-2
            site_shift[at] = new_mean / new_variance - centre / sd**2
            slopes = covariance[:n, slot] / variance[:, None]
            mean[:n] += slopes * (new_mean - mean[at])[:, None]
            covariance[:n] += slopes[:, :, None] * (slopes * (new_variance - variance)[:, None])[:, None]
            log_determinant[:n] += np.log(variance / new_variance)

    at_sites = batch.sites
    variance = covariance[(*at_sites, at_sites[1])]
    centre, sd = cavity(mean[at_sites], variance, site_precision[at_sites], site_shift[at_sites])
    tilted = interval_moments((low[at_sites] - centre) / sd, (high[at_sites] - centre) / sd)
    # Each interval's own probability takes the place of what its site contributed.
    exchange = tilted.log_mass + 0.5 * ((mean[at_sites] - centre) / sd) ** 2 - 0.5 * np.log(variance / sd**2)
    logs = np.bincount(at_sites[0], exchange, len(mean)) - 0.5 * log_determinant
    return BatchPosterior(mean, covariance, site_precision, site_shift, centre, sd, tilted), logs
