"""A Markov chain on the cells that leaves their normal distribution, cut down to the constraints, unchanged.

Each set of linked cells is first offered an independent draw, which it takes if that meets the constraints. The rest
move along lines that keep every total: by an exact truncated-normal draw where the density on the line is normal, and
by slice sampling (Neal, 2003) where a total ties cells that are normal on another scale.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.ir.system import HELPER, System
from emdsl.ir.transforms import FUNCTIONS, LINKS, data_slope, to_data, to_working
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, linked, reciprocal, scaled
from emdsl.numerics.raking import rake
from emdsl.numerics.truncated import truncated_normal
from emdsl.optimise.starts import set_helpers
from emdsl.presolve.linear import polytope
from emdsl.sampling.directions import Batch, batches, null_directions, whitened

BASES = 4
WIDEST_SLICE = 30.0  # standard deviations, where a line has no end
SLICE_ROUNDS, TRIES_AT_ONCE = 8, 8


@dataclass(frozen=True)
class Conditional:
    """The cells' normal distribution given the parameters, on their link scale."""

    mean: Floats
    precision: Callable[[], Sparse]
    propose: Callable[[np.random.Generator], Floats]  # an independent draw that meets the `proposed` equalities


class LinkMaps:
    """What the codes in `cells.link` stand for. A subclass may give each cell an increasing map of its own.

    Code 0 must stay the identity. The last axis of the numbers runs over the codes.
    """

    def to_data(self, links: Ints, working: Floats) -> Floats:
        return to_data(links, working)

    def to_working(self, links: Ints, values: Floats) -> Floats:
        return to_working(links, values)

    def data_slope(self, links: Ints, working: Floats) -> Floats:
        return data_slope(links, working)

    def with_log_slope(self, links: Ints, values: Floats) -> tuple[Floats, Floats]:
        return _on_link_scale(links, values)


class Walk:
    """The state is the cells on the data's scale.

    `proposed` lists the equalities that a proposal meets. `mode`, `mean` and `precision` are those at the estimate.
    """

    def __init__(
        self,
        system: System,
        proposed: Ints,
        mode: Floats,
        mean: Floats,
        precision: Callable[[], Sparse],
        maps: LinkMaps | None = None,
    ) -> None:
        self.maps = maps or LinkMaps()
        self.system, self.mode, self.mean, self._precision = system, mode, mean, precision
        cells, rows = system.cells, system.constraints
        self.pattern = rows.function.pattern()
        helper = cells.variable == HELPER
        self.curved_rows = rows.function.nonlinear_rows() | (self.pattern @ helper.astype(float) > 0)
        defining = rows.attribute(lambda origin: origin.helper).astype(bool)
        # A curved surface has no lines to move along. Draws are then projected onto it at the end.
        self.needs_projection = bool((self.curved_rows & rows.is_equality & ~defining).any())
        self.checks_curves = self.curved_rows.any() and not self.needs_projection
        self.region = polytope(rows.take(np.flatnonzero(~self.curved_rows)), cells.lower, cells.upper)

        unmet = rows.is_equality & ~self.curved_rows
        unmet[proposed] = False
        self._in_unmet_equality = self.pattern.T @ unmet.astype(float) > 0
        self.is_free = len(proposed) == len(rows) and not np.isfinite(self._working_bounds).any()

    @cached_property
    def precision(self) -> Sparse:
        return self._precision()

    @cached_property
    def _unproposed(self) -> Mask:
        return self._in_unmet_equality | ((self.precision.diagonal() == 0) & (self.system.cells.variable != HELPER))

    @cached_property
    def _working_bounds(self) -> Floats:
        cells = self.system.cells
        return np.array([self.maps.to_working(cells.link, cells.lower), self.maps.to_working(cells.link, cells.upper)])

    @cached_property
    def _sets(self) -> tuple[Ints, Ints]:
        """The linked set of each constraint row and of each cell."""
        rows, cells = linked(sparse.vstack([self.pattern, self.precision], format="csr"))
        return rows[: self.pattern.shape[0]], cells

    @cached_property
    def _lines(self) -> _Lines:
        return _Lines(self)

    @cached_property
    def spread(self) -> Floats:
        """Roughly how far each cell varies, on the data's scale."""
        link = self.system.cells.link
        deviation = reciprocal(np.sqrt(self.precision.diagonal()), 0.0)
        deviation *= self.maps.data_slope(link, self.maps.to_working(link, self.mode))
        return np.where(deviation > 0, deviation, max(deviation.max(initial=0.0), 1e-300))

    @cached_property
    def start(self) -> Floats:
        """Near the mode and, if it can be, off the corners where a sparse direction finds no room."""
        if self.is_free or (inner := rake(self.region, self.mode, self.spread)) is None:
            return self.mode
        return np.where(self.faulty(inner)[self._sets[1]], self.mode, inner) if self.checks_curves else inner

    def faulty(self, values: Floats) -> Mask:
        """The linked sets in which these values break an inequality."""
        rows, cells = self.system.constraints, self.system.cells
        set_helpers(self.system, values)
        counted = (self.checks_curves | ~self.curved_rows) & ~rows.is_equality
        bounded = self.checks_curves | (cells.variable != HELPER)
        found = np.zeros(self._sets[1].max() + 1 + len(rows), dtype=bool)
        found[self._sets[0][counted & (rows.violation(values) > 0)]] = True
        found[self._sets[1][bounded & ~((values >= cells.lower) & (values <= cells.upper))]] = True
        return found

    def step(self, values: Floats, given: Conditional, generator: np.random.Generator) -> Floats:
        link = self.system.cells.link
        working = given.propose(generator)
        proposal = self.maps.to_data(link, working)
        if self.is_free:
            return proposal
        refused = self.faulty(proposal)
        # A negative square root comes back as 0 on the data's scale, so the link scale is checked too.
        refused[self._sets[1][self._unproposed | (working < self._working_bounds[0])]] = True
        stays = refused[self._sets[1]]
        return np.where(stays, self._lines.sweep(values, given, generator), proposal) if stays.any() else proposal


class _Lines:
    """Coordinates: cells in a linear constraint on the data's scale, others on their link scale, then slacks."""

    def __init__(self, walk: Walk) -> None:
        self.walk, region, cells = walk, walk.region, walk.system.cells
        self.count, self.maps = len(cells), walk.maps
        loose = np.flatnonzero(region.row_lower < region.row_upper)
        self.loose, slacks = region.matrix[loose], np.zeros(len(loose), dtype=cells.link.dtype)
        tied = np.bincount(region.matrix.indices, minlength=self.count) > 0
        self.plain_link = cells.link * ~tied  # from the data's scale to a coordinate
        self.curved_link = np.append(cells.link * tied, slacks)  # from a coordinate to the link scale
        self.lower = np.append(self.maps.to_working(self.plain_link, cells.lower), region.row_lower[loose])
        self.upper = np.append(self.maps.to_working(self.plain_link, cells.upper), region.row_upper[loose])

        identity = sparse.eye_array(len(region.row_lower), format="csr")
        matrix = sparse.hstack([region.matrix, -identity[:, loose]], format="csr")
        precision = self._padded(walk.precision)
        shared = [precision, self._padded(walk.pattern[np.flatnonzero(walk.curved_rows & walk.checks_curves)])]
        self.atoms = linked(sparse.vstack(shared, format="csr"))[1]
        sizes = np.append(walk.spread, abs(self.loose) @ walk.spread)
        slope = self.maps.data_slope(
            self.curved_link, self.maps.to_working(self.curved_link, self._coordinates(walk.start))
        )
        self.stiffness = scaled(precision, reciprocal(slope[: self.count]), reciprocal(slope))
        self.stiffness.resize((len(sizes),) * 2)

        generator, stiffness = np.random.default_rng(0), _Precision(self.stiffness)
        self.bases: list[list[tuple[Batch, Floats | None]]] = []
        for _ in range(BASES if matrix.nnz else 1):
            normal, curved = self._classified(null_directions(matrix, sizes, generator))
            straight = [normal, *([whitened(normal, self.stiffness, self._pressure())] if normal.shape[0] else [])]
            self.bases.append([(batch, None) for part in straight for batch in batches(part, self.atoms, generator)])
            self.bases[-1] += [(b, stiffness.along(b) ** -0.5) for b in batches(curved, self.atoms, generator)]

    def _padded(self, matrix: Sparse) -> Sparse:
        return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], len(self.lower)))

    def _classified(self, directions: Sparse) -> tuple[Sparse, Sparse]:
        """Those along which the density is normal, and the others. One that moves no modelled cell is of no use."""
        weights = abs(directions)
        useful, curved = weights @ self.stiffness.diagonal() > 0, weights @ self.curved_link.astype(float) > 0
        return directions[np.flatnonzero(useful & ~curved)], directions[np.flatnonzero(useful & curved)]

    def _pressure(self) -> Floats:
        centre = self._coordinates(self.maps.to_data(self.walk.system.cells.link, self.walk.mean))
        return np.nan_to_num(
            np.maximum(self.lower - centre, centre - self.upper) * np.sqrt(self.stiffness.diagonal() + 1e-300)
        )

    def _coordinates(self, values: Floats) -> Floats:
        return np.append(self.maps.to_working(self.plain_link, values), self.loose @ values)

    def sweep(self, values: Floats, given: Conditional, generator: np.random.Generator) -> Floats:
        matrix = given.precision().copy()
        matrix.resize((len(self.lower),) * 2)
        precision = _Precision(matrix)
        position = np.clip(self._coordinates(values), self.lower, self.upper)
        offset = self.maps.to_working(self.curved_link, position) - np.pad(given.mean, (0, self.loose.shape[0]))
        offset[precision.diagonal == 0] = 0.0
        for batch, width in self.bases[generator.integers(len(self.bases))]:
            at = batch.variables
            here, pull = position[at], precision.pull(batch, offset)
            ends = (self.lower[at] - here) / batch.weights, (self.upper[at] - here) / batch.weights
            low = np.maximum.reduceat(np.minimum(*ends), batch.starts)
            high = np.minimum.reduceat(np.maximum(*ends), batch.starts)
            if width is None:
                root = np.sqrt(precision.along(batch))
                centre = -batch.total(batch.weights * pull) / root**2
                length = centre + truncated_normal((low - centre) * root, (high - centre) * root, generator) / root
            else:
                length = self._slice(batch, here, pull, precision, (low, high, width), generator)
            position[at] = np.clip(here + length[batch.owners] * batch.weights, self.lower[at], self.upper[at])
            if self.walk.checks_curves:
                self._undo_faults(position, batch, here)
            before, after = self.maps.to_working(self.curved_link[at], np.array([here, position[at]]))
            offset[at] += after - before
        return self.maps.to_data(self.plain_link, position[: self.count])

    def _undo_faults(self, position: Floats, batch: Batch, before: Floats) -> None:
        """A Metropolis step: a move that breaks a nonlinear inequality is not made."""
        walk, cells = self.walk, self.walk.system.cells
        values = self.maps.to_data(self.plain_link, position[: self.count])
        set_helpers(walk.system, values)
        broken = (
            walk.curved_rows & ~walk.system.constraints.is_equality & (walk.system.constraints.violation(values) > 0)
        )
        outside = (cells.variable == HELPER) & ~((values >= cells.lower) & (values <= cells.upper))
        blamed = self.atoms[: self.count][outside | (walk.pattern.T @ broken.astype(float) > 0)]
        undone = (batch.total(np.isin(self.atoms[batch.variables], blamed).astype(float)) > 0)[batch.owners]
        position[batch.variables[undone]] = before[undone]

    def _slice(
        self,
        batch: Batch,
        here: Floats,
        pull: Floats,
        precision: _Precision,
        room: tuple[Floats, Floats, Floats],
        generator: np.random.Generator,
    ) -> Floats:
        low, high, width = room
        link, size = self.curved_link[batch.variables], len(low)
        working, log_slope = self.maps.with_log_slope(link, here)
        # A line with two ends is searched whole. On another, a window placed at random keeps the move reversible.
        left = -WIDEST_SLICE * width * generator.random(size)
        endless = np.isinf(high - low)
        low = np.where(endless, np.maximum(low, left), low)
        high = np.where(endless, np.minimum(high, left + WIDEST_SLICE * width), high)
        allowed, length, pending = generator.exponential(size=size), np.zeros(size), np.ones(size, dtype=bool)
        for _ in range(SLICE_ROUNDS):
            # The points that would be tried if each were refused, so that one evaluation serves them all.
            tries = generator.random((TRIES_AT_ONCE, size))
            for point in tries:
                point[:] = low + (high - low) * point
                below = point < 0
                low, high = np.where(below, point, low), np.where(below, high, point)
            with np.errstate(all="ignore"):
                moved, moved_slope = self.maps.with_log_slope(link, here + tries[:, batch.owners] * batch.weights)
                change = moved - working
                rise = change * (pull + 0.5 * precision.through(batch, change)) + moved_slope - log_slope
                accepted = batch.total(rise) <= allowed
            settled = np.flatnonzero(pending & accepted.any(axis=0))
            length[settled], pending[settled] = tries[accepted[:, settled].argmax(axis=0), settled], False
            if not pending.any():
                break
        return length


class _Precision:
    """A precision over the coordinates. It is diagonal in any single regression, which saves the sparse products."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal()
        self.is_diagonal = np.count_nonzero(matrix.data) == np.count_nonzero(self.diagonal)

    def pull(self, batch: Batch, offset: Floats) -> Floats:
        """The batch's entries of matrix @ offset."""
        at = batch.variables
        return self.diagonal[at] * offset[at] if self.is_diagonal else (self.matrix @ offset)[at]

    def through(self, batch: Batch, change: Floats) -> Floats:
        """The same for a change, (entries,) or (tries, entries), in the batch's own variables."""
        if self.is_diagonal:
            return self.diagonal[batch.variables] * change
        whole = np.zeros((len(self.diagonal), *change.shape[:-1]))
        whole[batch.variables] = change.T
        return (self.matrix @ whole)[batch.variables].T

    def along(self, batch: Batch) -> Floats:
        """(directions,): the precision on each line."""
        return batch.total(batch.weights * self.through(batch, batch.weights))


def _on_link_scale(link: Ints, values: Floats) -> tuple[Floats, Floats]:
    """The values there, and the log of the slope of the way back."""
    if (link == link[0]).all() and LINKS[link[0]] in ("log", "log1p"):  # the usual case, in which the two are equal
        working = FUNCTIONS[LINKS[link[0]]].value(values)
        return working, working
    working = to_working(link, values)
    return working, np.log(data_slope(link, working))
