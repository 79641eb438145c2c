"""What the constraints tell the likelihood, and what the data leave undetermined.

A linear equality among untransformed cells is an exact observation. A total of transformed cells enters through its
best linear approximation under the current posterior, and a censored cell through the normal factor that matches its
truncated moments (expectation propagation). The fit refreshes both until they settle.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.errors import EstimationError
from emdsl.families.mixed.layout import Layout, PlacedGroup
from emdsl.families.mixed.model import Evidence
from emdsl.families.mixed.posterior import Posterior
from emdsl.ir.kinds import censored_cells
from emdsl.ir.transforms import data_slope, to_data, to_working
from emdsl.notices import count
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, gram, joined, row_maxima, scaled, widened
from emdsl.numerics.factor import Factor
from emdsl.numerics.intervals import interval_moments, without_site

VAGUE = 1e-5  # the precision given to scaled coefficients that the observed cells leave open
ENOUGH_OBSERVED = 30  # beyond the coefficients; with fewer, totals of transformed cells must inform the fit
DAMPING = 0.7
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True)
class Support:
    """What the data say about one response."""

    observations: int  # observed cells, censored cells and totals
    rank: int  # of the coefficients
    undetermined: Mask  # (coefficients,), in the terms' own units


class Knowledge:
    """With `estimating` false the coefficients are given, and only the exact equalities are of use."""

    def __init__(self, layout: Layout, estimating: bool = True) -> None:
        self.layout, system = layout, layout.system
        cells, rows = system.cells, system.constraints
        self.exact = rows.linear_equalities_among(layout.modelled & (cells.link == 0))
        self.rows, self.censored = self.exact, np.zeros(0, dtype=int)
        self.undetermined = np.zeros(len(cells), dtype=bool)
        self.open = np.zeros(layout.model.nodes, dtype=bool)
        self.supports: list[list[Support]] = []
        if not estimating:
            return
        if any(placed.group.equation.series or _is_thin(placed) for placed in layout.groups):
            self.rows = rows.linear_equalities_among(layout.modelled)
        columns = [name for name in system.variables if name in system.columns]
        censored = joined([system.columns[name].cells[_censored(layout, name)] for name in columns], int)
        self.censored = np.unique(censored[layout.modelled[censored]])
        self.supports = [[self._support(placed, at) for at in range(placed.cells.shape[1])] for placed in layout.groups]

    @property
    def is_exact(self) -> bool:
        return len(self.rows) == len(self.exact) and not len(self.censored)

    @cached_property
    def _totals(self) -> Sparse:
        """Every linear equality among modelled cells, (equalities, cells)."""
        rows = self.layout.system.constraints
        return rows.function.linear[rows.linear_equalities_among(self.layout.modelled)]

    def _support(self, placed: PlacedGroup, response: int) -> Support:
        design, cells = placed.fixed.matrix, placed.cells[:, response]
        holes, seen = np.flatnonzero(cells >= 0), np.flatnonzero((cells < 0) | np.isin(cells, self.censored))
        totals = self._totals[:, cells[holes]]
        totals = totals[np.flatnonzero(np.diff(totals.indptr))]
        rank, undetermined = 0, np.zeros(0, dtype=bool)
        if design.shape[1]:
            factor = Factor(gram(design[np.flatnonzero(cells < 0)]))
            self.open[placed.coefficients[response]] = factor.undetermined(sparse.eye_array(factor.size, format="csr"))
            if factor.nullity:
                sums = scaled(totals, rows=1 / row_maxima(totals)) @ design[holes]
                factor = Factor(gram(sparse.vstack([design[seen], sums], format="csr")))
            self.undetermined[cells[holes]] = factor.undetermined(design[holes])
            rank, undetermined = factor.size - factor.nullity, factor.undetermined(placed.fixed.to_raw)
        found = Support(len(seen) + totals.shape[0], rank, undetermined)
        if found.observations <= (needed := rank + len(placed.group.predictors)):
            what = "groups with a value" if placed.group.constant else "observed cells and totals"
            raise EstimationError(
                f"line {placed.group.line}: `{placed.group.responses[response].label}` has {found.observations:,} "
                f"{what}, too few to estimate {count(needed, 'coefficient')} and a variance"
            )
        return found

    def exact_evidence(self) -> Evidence:
        """The exact equalities, and the vague prior."""
        base, size = self.layout.model.evidence, len(self.layout.cell_centre)
        base = replace(base, precision=base.precision + VAGUE * self.open)
        return self._with_equalities(base, self.exact, np.zeros(size), np.zeros(size))

    def first_evidence(self) -> Evidence:
        layout, evidence = self.layout, self.exact_evidence()
        rough = np.nan_to_num((layout.rough - layout.cell_centre) / layout.cell_spread)
        sites = np.zeros(len(evidence.shift))
        sites[self.censored] = 1.0
        shift = sites * np.pad(rough, (0, len(sites) - len(rough)))
        evidence = replace(evidence, precision=evidence.precision + sites, shift=shift)
        return self._with_equalities(evidence, self.rows, rough, np.zeros(len(rough)))

    def refreshed(self, posterior: Posterior) -> Evidence:
        """The approximations again, around this posterior."""
        layout, evidence, at = self.layout, posterior.evidence, self.censored
        size, cells = len(layout.cell_centre), layout.system.cells
        mean, variance = posterior.mean[:size], posterior.variances(posterior.analysis.integrated)[:size]
        precision, shift, base = evidence.precision.copy(), evidence.shift.copy(), layout.model.evidence.precision[at]
        # The cavity is a cell's distribution without its own factor.
        site, marginal = precision[at] - base, np.maximum(variance[at], 1e-300)
        centre, cavity = without_site(mean[at], marginal, site, shift[at], 1e-8)
        root = np.sqrt(cavity)
        lower, upper = (
            ((to_working(cells.link[at], end[at]) - layout.cell_centre[at]) / layout.cell_spread[at] - centre) * root
            for end in (cells.lower, cells.upper)
        )
        cut = interval_moments(lower, upper)
        wanted = cavity / np.maximum(cut.variance, 1e-8)
        precision[at] += DAMPING * (wanted - cavity - site)
        shift[at] += DAMPING * (wanted * (centre + cut.mean / root) - cavity * centre - shift[at])
        return self._with_equalities(replace(evidence, precision=precision, shift=shift), self.rows, mean, variance)

    def _with_equalities(self, evidence: Evidence, chosen: Ints, mean: Floats, variance: Floats) -> Evidence:
        """These constraint rows, with each cell's inverse link replaced by its regression on the scaled cell."""
        if not len(chosen):
            return evidence
        layout, rows = self.layout, self.layout.system.constraints.take(chosen)
        link, weights = layout.system.cells.link, _WEIGHTS / _WEIGHTS.sum()
        points = layout.working(mean) + layout.cell_spread * np.sqrt(np.minimum(variance, 4.0)) * _POINTS[:, None]
        slope = layout.cell_spread * np.maximum(weights @ data_slope(link, points), 1e-300)
        level = weights @ to_data(link, points) - slope * mean
        matrix = scaled(rows.function.linear, columns=slope)
        size = row_maxima(matrix)
        targets = (rows.lower - rows.function.value(level)) / size
        return replace(evidence, equalities=widened(scaled(matrix, rows=1 / size), layout.model.nodes), targets=targets)

    def log_jacobian(self) -> float:
        """From the likelihood of the scaled data and exact equalities to that in the data's units."""
        layout = self.layout
        matrix = scaled(layout.system.constraints.function.linear[self.exact], columns=layout.cell_spread)
        # A cell that no equation explains has its own normal factor, whose constant the posterior leaves out.
        alone = np.log(np.sqrt(2 * np.pi) * layout.cell_spread[~layout.explained]).sum()
        return float(layout.log_jacobian - np.log(row_maxima(matrix)).sum() - alone)


def _is_thin(placed: PlacedGroup) -> bool:
    return bool(((placed.cells < 0).sum(axis=0) < len(placed.group.names) + ENOUGH_OBSERVED).any())


def _censored(layout: Layout, name: str) -> Mask:
    return np.isin(layout.system.columns[name].missing, censored_cells(layout.system, name))


def link_means(link: Ints, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation on the data's scale, of cells that are normal on their link scale."""
    points, weights = np.polynomial.hermite_e.hermegauss(24)
    first, second = np.zeros((2, len(link)))
    median = to_data(link, mean)
    for point, weight in zip(points, weights / weights.sum(), strict=True):
        change = to_data(link, mean + point * deviation) - median
        first, second = first + weight * change, second + weight * change**2
    return median + first, np.sqrt(np.maximum(second - first**2, 0.0))
