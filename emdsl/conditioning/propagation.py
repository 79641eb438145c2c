"""Expectation propagation: fit each cell's site to its tilted distribution, solve the stand-in model, and repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from emdsl.conditioning.latent import LatentNormal, Links, Transform
from emdsl.conditioning.linearised import Linearised, Sites
from emdsl.conditioning.tilted import NODES, REACH, Cavity, Tilted
from emdsl.errors import EstimationError
from emdsl.ir.system import Cells, Constraints
from emdsl.numerics.anderson import Anderson
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, from_entries, reciprocal
from emdsl.numerics.bordered import Refactoriser
from emdsl.numerics.raking import inside, rake
from emdsl.presolve.linear import implied_ranges, polytope
from emdsl.settings import Clock

MOST_ITERATIONS = 200
ROUNDS = 12  # of passing bounds along the rows, which takes them down and up a tree of totals
FAR, CAUTIOUS_ITERATIONS = 5.0, 5  # standard deviations; later, a gap so wide is a bound that needs its site
PATIENCE = 25  # iterations that a large problem waits for its last few cells
NEAR = 0.3  # standard deviations, within which the steps are nearly linear and can be extrapolated
GOOD_ENOUGH = 0.05  # standard deviations, where the iterations stall short of their tolerance
CELLS_AT_ONCE = 2_048  # so that the quadrature's arrays stay in the cache


class NotSettled(EstimationError):
    """Expectation propagation did not converge."""


def _shared_widths(pattern: Sparse, width: Floats, modelled: Mask) -> Floats:
    """A cell with no equation varies about as much as the cells that share a row with it."""
    if not modelled.all():
        shared = pattern.T @ (pattern @ (width * modelled)) * reciprocal(pattern.T @ (pattern @ (~modelled * 1.0)))
        width = np.where(modelled, width, shared)
    return np.where(width > 0, width, width.max(initial=0.0) or 1.0)


def _nearly_all_settled(gaps: Floats, revision: float, iteration: int) -> bool:
    """Among thousands of linked cells, a few have two modes and creep or swing between them long after the rest."""
    if iteration < PATIENCE:
        return bool(np.sqrt(np.mean(gaps**2)) < 0.1 * GOOD_ENOUGH and np.abs(gaps).max() < NEAR and revision < 0.01)
    return bool(np.quantile(np.abs(gaps), 0.995) < GOOD_ENOUGH and revision < 0.05)


class Propagation:
    """The state of the iteration.

    Each inequality becomes an equality with a slack, which is one more cell with bounds and no equation. Arrays here
    hold the cells and then the slacks. `start` is needed for nonlinear constraints, and should meet them.
    """

    def __init__(
        self,
        latent: LatentNormal,
        cells: Cells,
        constraints: Constraints,
        transform: Transform | None = None,
        start: Floats | None = None,
    ) -> None:
        self.transform: Transform = Links(cells.link) if transform is None else transform
        self.cells, self.constraints, self.count = cells, constraints, len(cells)
        self.loose = np.flatnonzero(~constraints.is_equality)
        self.curved = np.append(self.transform.curved, np.zeros(len(self.loose), dtype=bool))
        diagonal = latent.precision.diagonal()[: self.count]
        self.modelled = np.append(diagonal > 0, np.zeros(len(self.loose), dtype=bool))
        everything = np.arange(len(self.curved))

        lower, upper = self._bounds()
        implied = ~self.modelled & np.isinf(lower) & np.isinf(upper)
        self.y, self.spread = self._start(latent.mean[: self.count], diagonal, start, implied[: self.count])
        first = self.to_latent(everything, self.y)
        self.centre = np.where(self.modelled, np.pad(latent.mean[: self.count], (0, len(self.loose))), first)
        self.centre = np.nan_to_num(self.centre, posinf=0.0, neginf=0.0)
        self.low, self.high = (self.to_latent(everything, end) - self.centre for end in (lower, upper))
        self._set_tangents()
        self._factorise = Refactoriser(self.matrix)
        in_rows = np.bincount(self.matrix.indices, minlength=len(everything)) > 0
        self.with_sites = np.flatnonzero((self.curved & in_rows) | np.isfinite(self.low) | np.isfinite(self.high))
        self.sites = self._first_sites(np.nan_to_num(first, posinf=0.0, neginf=0.0) - self.centre)

        self.undetermined = np.zeros(len(everything), dtype=bool)
        self.missed_variance = np.zeros(len(everything))  # of a latent variable, that proper sites cannot give it
        self._anchors = np.zeros(len(everything))
        self.set_prior(latent)
        if self.model.factor.nullity:
            selectors = sparse.eye_array(len(everything), self.model.factor.size, format="csr")
            self.undetermined = self.model.factor.undetermined(selectors)
            # They are reported as arbitrary, but must stay in place for the other cells to settle.
            self._anchors = self.undetermined / self.spread**2
            self.set_prior(latent)

    def _bounds(self) -> tuple[Floats, Floats]:
        """A curved cell takes every bound that the rows imply. A cell with no equation drops those that they imply.

        The first are facts that a normal cavity would miss. The second would count twice: a sum of positive cells is
        positive, though its normal approximation is not.
        """
        cells, rows, modelled = self.cells, self.constraints, self.modelled[: self.count]
        self.region = polytope(rows.take(np.flatnonzero(~rows.function.nonlinear_rows())), cells.lower, cells.upper)
        lower, upper = np.where(
            self.curved[: self.count], implied_ranges(self.region, ROUNDS), (cells.lower, cells.upper)
        )
        if not modelled.all():
            ends = np.where(modelled, cells.lower, -np.inf), np.where(modelled, cells.upper, np.inf)
            least, most = implied_ranges(replace(self.region, lower=ends[0], upper=ends[1]), ROUNDS)
            lower[~modelled & (least >= cells.lower - 1e-9 * np.abs(cells.lower))] = -np.inf
            upper[~modelled & (most <= cells.upper + 1e-9 * np.abs(cells.upper))] = np.inf
        return np.append(lower, rows.lower[self.loose]), np.append(upper, rows.upper[self.loose])

    def _start(self, mean: Floats, diagonal: Floats, start: Floats | None, free: Mask) -> tuple[Floats, Floats]:
        """Values that meet the linear constraints, and a rough standard deviation for each latent variable.

        The `free` cells, such as missing totals, only follow the others, and must not pull on them.
        """
        cells, index, modelled = self.cells, np.arange(self.count), diagonal > 0
        deviation = reciprocal(np.sqrt(diagonal), 0.0)
        below, above = (self.transform.to_data(index, mean + sign * deviation) for sign in (-1, 1))
        values, width = (below + above) / 2 if start is None else start, (above - below) / 2
        jacobian = abs(self.constraints.function.jacobian(values))
        width = _shared_widths(jacobian, width, modelled)
        if start is None:
            values = inside(np.where(modelled, values, 0.0), cells.lower, cells.upper, width)
            ends = np.where(free, -np.inf, cells.lower), np.where(free, np.inf, cells.upper)
            region, give = replace(self.region, lower=ends[0], upper=ends[1]), np.where(free, 1e4 * width, width)
            if len(region.row_lower) and (raked := rake(region, values, give)) is not None:
                values = raked
        values = inside(values, cells.lower, cells.upper, width)
        if not modelled.all():  # a total may have put its parts far above where the equations expected them
            here = self.transform.to_latent(index, values)
            with np.errstate(invalid="ignore"):
                below, above = (self.transform.to_data(index, here + sign * deviation) for sign in (-1, 1))
                local = np.nan_to_num((above - below) / 2, posinf=0.0)
            width = _shared_widths(jacobian, np.maximum(width, local), modelled)
        slacks = self.constraints.function.value(values)[self.loose]
        spread = np.where(modelled, deviation, np.where(self.curved[: self.count], 1.0, width))
        return np.append(values, slacks), np.append(spread, np.maximum((jacobian @ width)[self.loose], 1e-300))

    def _first_sites(self, x: Floats) -> Sites:
        """The parabola through three points of each map, one standard deviation apart.

        A slack, or a cell with no equation, that lies between two bounds starts with the moments of a uniform variable.
        """
        steps = self.spread * np.array([[-1.0], [0.0], [1.0]])
        below, middle, above = self.to_data(np.arange(len(x)), x + steps)
        slope = np.where(self.curved, (above - below) / (2 * self.spread), 1.0)
        bend = np.where(self.curved, (above + below) / 2 - middle, 0.0)
        intercept = np.where(self.curved, middle + bend - slope * x, self.centre)
        precision, shift = np.zeros((2, len(x)))
        uniform = np.flatnonzero(
            ~self.modelled & np.isfinite(self.low) & np.isfinite(self.high) & (self.low < self.high)
        )
        precision[uniform] = 12 / (self.high[uniform] - self.low[uniform]) ** 2
        shift[uniform] = precision[uniform] * (self.low[uniform] + self.high[uniform]) / 2
        return Sites(precision, shift, intercept, slope, 2 * bend**2)

    def _set_tangents(self) -> None:
        """matrix @ y = target, with each nonlinear row replaced by its tangent at the present means."""
        rows, values = self.constraints, self.y[: self.count]
        jacobian = rows.function.jacobian(values)
        offset = rows.function.value(values) - jacobian @ values if rows.function.products else rows.function.constant
        slacks = -sparse.eye_array(len(rows), format="csr")[:, self.loose]
        self.matrix: Sparse = sparse.hstack([jacobian, slacks], format="csr")
        self.target = np.where(rows.is_equality, rows.lower, 0.0) - offset

    def to_data(self, cells: Ints, x: Floats) -> Floats:
        return self._mapped(self.transform.to_data, cells, self.centre[cells] + x)

    def to_latent(self, cells: Ints, values: Floats) -> Floats:
        return self._mapped(self.transform.to_latent, cells, values)

    def _mapped(self, function: Callable[[Ints, Floats], Floats], cells: Ints, numbers: Floats) -> Floats:
        if (curved := self.curved[cells]).all():
            return function(cells, numbers)
        mapped = numbers.copy()
        mapped[..., curved] = function(cells[curved], numbers[..., curved])
        return mapped

    def placement(self, size: int) -> Sparse:
        """(size + slacks, size): the places of a prior's cells and effects, which have the slacks between."""
        place = np.arange(size)
        place[self.count :] += len(self.loose)
        return from_entries(np.ones(size), place, np.arange(size), (size + len(self.loose), size))

    def linearised(self, latent: LatentNormal, with_anchors: bool = True) -> Linearised:
        """The stand-in model under this prior and the present sites. Its x is measured from `centre`."""
        precision, nodes = latent.precision.tocsr(), np.arange(len(self.curved))
        if len(self.loose):
            placement = self.placement(precision.shape[0])
            precision = (placement @ precision @ placement.T).tocsr()
        if with_anchors and self._anchors.any():
            precision = precision + from_entries(self._anchors, nodes, nodes, precision.shape)
        return Linearised(precision, self.sites, self.matrix, self.target, self.spread, self._factorise)

    @property
    def effective_parameters(self) -> float:
        """trace(prior precision @ covariance): the latent variables, less what the sites and constraints say."""
        latent, mixed, _ = self.model.inverse_blocks
        informed = (self.sites.precision + self._anchors) @ latent + self.sites.slope @ mixed
        return float(self.model.factor.positive - informed)

    def set_prior(self, latent: LatentNormal) -> None:
        """Change the prior and keep the sites, which are then a good start."""
        moved = np.where(self.modelled, np.pad(latent.mean[: self.count], (0, len(self.loose))) - self.centre, 0.0)
        sites = self.sites
        self.sites = replace(
            sites, shift=sites.shift - sites.precision * moved, intercept=sites.intercept + sites.slope * moved
        )
        self.centre, self.low, self.high = self.centre + moved, self.low - moved, self.high - moved
        self.latent, self.model = latent, self.linearised(latent)

    @property
    def latent_mean(self) -> Floats:
        """(cells + effects,): the posterior mean."""
        x, size = self.model.x, len(self.curved)
        return np.append((self.centre + x[:size])[: self.count], self.latent.mean[self.count :] + x[size:])

    def determined(self) -> Mask:
        """The cells that the constraints leave no variance."""
        return self.model.variance <= 1e-11 * (self.sites.slope * self.spread) ** 2

    def tilted(self, cells: Ints, nodes: int = NODES) -> Tilted:
        """The nodes follow the stand-in's marginal, which comes to match the tilted distribution."""
        model, slope = self.model, self.sites.slope[cells]
        x, deviation = model.x[cells], np.sqrt(model.latent_variance[cells])
        low, high, data_deviation = self.low[cells], self.high[cells], np.sqrt(model.variance[cells])
        if (narrow := np.flatnonzero(data_deviation < 0.2 * slope * deviation)).size:
            # y is far better known than the sites yet allow for, so it says where x lies.
            reach = data_deviation[narrow] * np.array([[-1.0], [1.0]])
            ends = self.to_latent(cells[narrow], model.y[cells[narrow]] + reach) - self.centre[cells[narrow]]
            usable = np.isfinite(ends).all(axis=0) & (ends[1] > ends[0])
            x[narrow[usable]] = ends[:, usable].mean(axis=0)
            deviation[narrow[usable]] = (ends[1, usable] - ends[0, usable]) / 2
        nearest = np.clip(x, low, high)
        reach = REACH * deviation / np.maximum(1.0, np.abs(nearest - x) / (2 * deviation))
        low, high = np.maximum(low, nearest - reach), np.minimum(high, nearest + reach)
        return Tilted(Cavity.of(model, cells), low, high, partial(self.to_data, cells), nodes)

    def _update_sites(self, share: Floats, cautious: bool) -> Floats:
        """Returns how far each tilted mean is from the stand-in's, in standard deviations."""
        model, gaps, determined = self.model, np.zeros(len(self.curved)), self.determined()
        self.y, self.missed_variance = model.y.copy(), np.zeros(len(self.curved))
        cells = self.with_sites[~determined[self.with_sites]]
        if len(cells):
            parts = [self.tilted(run) for run in np.array_split(cells, -(-len(cells) // CELLS_AT_ONCE))]
            proposed = Sites(*np.hstack([list(vars(part.sites()).values()) for part in parts]))
            self.y[cells], deviation = np.hstack([(part.y, np.sqrt(part.variance)) for part in parts])
            tilted_variance = np.hstack([part.latent_variance for part in parts])
            self.missed_variance[cells] = tilted_variance - model.latent_variance[cells]
            gaps[cells] = (self.y - model.y)[cells] / np.maximum(deviation, np.sqrt(model.variance[cells]))
            self.sites = self.sites.towards(cells, proposed, share[cells])
            if cautious and len(far := cells[(np.abs(gaps[cells]) > FAR) & self.curved[cells]]):
                # Moments taken so far from the stand-in make an overconfident site, so its map is only traced anew.
                x = np.zeros(len(gaps))
                x[cells] = np.hstack([part.x for part in parts])
                self.sites = self.sites.towards(far, self._first_sites(x).take(far), 1.0)
        if len(cells := np.flatnonzero(determined & self.curved)):
            x, step = self.to_latent(cells, self.y[cells]) - self.centre[cells], 1e-4 * self.spread[cells]
            slope = (self.to_data(cells, x + step) - self.to_data(cells, x - step)) / (2 * step)
            zeros = np.zeros(len(cells))
            self.sites = self.sites.towards(cells, Sites(zeros, zeros, self.y[cells] - slope * x, slope, zeros), 1.0)
        return gaps

    def _site_units(self) -> Floats:
        """(5, cells with sites): a natural size for each of a site's numbers."""
        cells = self.with_sites
        deviation = np.maximum(np.sqrt(self.model.latent_variance[cells]), 1e-6 * self.spread[cells])
        slope = np.maximum(self.sites.slope[cells], 1e-100)
        return np.array([deviation**-2, 1 / deviation, slope * deviation, slope, (slope * deviation) ** 2])

    def _extrapolated(self, mixer: Anderson, old: Sites, units: Floats) -> Sites:
        """Anderson acceleration from the step that led from `old` to the present sites."""
        cells = self.with_sites
        point, image = (np.array(list(vars(sites.take(cells)).values())) / units for sites in (old, self.sites))
        jump = mixer.propose(point.ravel(), image.ravel()).reshape(image.shape) - image
        proposed = image + jump / max(1.0, np.abs(jump).max() / 0.5)
        proposed[[0, 3, 4]] = np.maximum(proposed[[0, 3, 4]], image[[0, 3, 4]] / 2)  # these must not turn negative
        return self.sites.towards(cells, Sites(*(proposed * units)), 1.0)

    def settle(
        self, tolerance: float, clock: Clock, revise: Callable[[Propagation], LatentNormal] | None = None
    ) -> None:
        """Iterate until no mean is off by `tolerance` standard deviations. `revise` gives each iteration's prior."""
        share, previous = np.ones(len(self.curved)), np.zeros(len(self.curved))
        least, stalled, mixer = np.inf, 0, Anderson()
        units, updates_needed = None, 1 if self.sites.precision.any() else 2  # the first sites match no variance yet
        for iteration in range(MOST_ITERATIONS):
            clock.remaining()
            before, old = self.y, self.sites
            with np.errstate(all="ignore"):
                gaps = self._update_sites(share, cautious=self._factorise.is_large and iteration < CAUTIOUS_ITERATIONS)
                gap = float(np.abs(gaps).max(initial=0.0))
                if self.constraints.function.products:
                    self._set_tangents()
                    gap = max(gap, float((np.abs(self.y - before) / (self.sites.slope * self.spread)).max()))
            if not np.isfinite([gap, *(values.sum() for values in vars(self.sites).values())]).all():
                break
            if gap > min(3 * least, NEAR):
                mixer.forget()
            elif len(self.with_sites):
                units = self._site_units() if units is None else units
                self.sites = self._extrapolated(mixer, old, units)
            latent = self.latent if revise is None else revise(self)
            ratios = reciprocal(self.latent.precision.diagonal()) * latent.precision.diagonal()
            revision = float(np.abs(np.log(ratios[ratios > 0])).max(initial=0.0))
            gap = max(gap, revision)
            self.set_prior(latent)
            may_stop = iteration + 1 >= updates_needed
            if self._factorise.is_large and may_stop and _nearly_all_settled(gaps, revision, iteration):
                return
            least, stalled = (gap, 0) if gap < 0.9 * least else (least, stalled + 1)
            if (gap < tolerance and may_stop) or (stalled > 8 and gap < GOOD_ENOUGH):
                return
            # A site that overshoots takes shorter steps, and regains its length once it stops.
            overshoots = (gap > NEAR or stalled > 4) & (gaps * previous < 0) & (np.abs(gaps) > 0.5 * np.abs(previous))
            share, previous = (
                np.where(overshoots, np.maximum(share * 0.6, 0.1), np.minimum(share * (1.1 if gap > NEAR else 1), 1.0)),
                gaps,
            )
        raise NotSettled("the cells' means under the constraints did not converge")
