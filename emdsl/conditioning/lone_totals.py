"""A total of independent skewed cells that exceeds what they were expected to add up to.

The excess then most likely lies in one cell, and it is not known which. Expectation propagation settles on a single
candidate. Here each cell's distribution is found directly instead: its own density, times that of the others' sum,
which is taken to be lognormal (Fenton, 1960). For two lognormal cells that is exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from emdsl.conditioning.latent import Links
from emdsl.conditioning.propagation import CELLS_AT_ONCE, Propagation
from emdsl.conditioning.tilted import REACH, Marginals, legendre, quantiles_from
from emdsl.numerics.arrays import Floats, Ints, entry_rows, row_sums, scaled, widened

BINS = 96
INDEPENDENT = 0.15  # how far a total's variance may be from the sum of its cells' variances, as a share
IDLE = 1e-3  # the share of a slack's precision that its bounds give it
NEGLIGIBLE = 18.0  # below the greatest log density


@dataclass(frozen=True)
class _Members:
    """The cells of such totals, each before its total is known. All arrays are (cells,)."""

    cells: Ints
    rows: Ints
    weights: Floats  # positive
    floor: Floats  # the cell's least value
    room: Floats  # what the total leaves when all its cells are at their least
    mean: Floats  # of the latent variable
    deviation: Floats
    others_mean: Floats  # of the log of what the other cells add to their least
    others_deviation: Floats

    def take(self, index: Ints) -> _Members:
        return _Members(*(values[index] for values in vars(self).values()))


def lone_total_marginals(state: Propagation, probabilities: Floats) -> tuple[Ints, Marginals] | None:
    """The cells that this applies to, and their distributions. Their means add up to the totals."""
    if not isinstance(state.transform, Links) or (members := _members(state)) is None:
        return None
    runs = np.array_split(np.arange(len(members.cells)), -(-len(members.cells) // CELLS_AT_ONCE))
    parts = [_marginals(state, members.take(run), probabilities) for run in runs]
    found = Marginals(*(np.concatenate(arrays, axis=-1) for arrays in zip(*map(_arrays, parts), strict=True)))
    # What the approximation leaves over is shared in proportion to the variances, on a scale that keeps the floors.
    rows, above = members.rows, members.weights * (found.mean - members.floor)
    sensitivity = members.weights**2 * found.variance / above**2
    for _ in range(50):
        gap = members.room - np.bincount(rows, above)[rows]
        step = gap * above * sensitivity / np.bincount(rows, above**2 * sensitivity)[rows]
        above = above * np.exp(np.clip(step, -0.5, 0.5))
        if not (np.abs(gap) > 1e-14 * members.room).any():
            break
    mean = members.floor + above / members.weights
    failed = np.bincount(rows, ~(mean <= state.cells.upper[members.cells]) | ~(np.abs(gap) < 1e-9 * members.room))
    kept = failed[rows] == 0
    return members.cells[kept], Marginals(mean[kept], *(values[..., kept] for values in _arrays(found)[1:]))


def _arrays(marginals: Marginals) -> list[Floats]:
    return list(vars(marginals).values())


def _members(state: Propagation) -> _Members | None:
    model, sites, count = state.model, state.sites, state.count
    # A slack is held at its mean. One that varies much fails the test of independence below.
    matrix, target = widened(state.matrix[:, :count], len(model.y)), state.target.copy()
    target[state.loose] += model.y[count:]
    # An inequality that is out of reach says nothing, and so links no cells.
    binds = np.ones(len(target))
    binds[state.loose] = sites.precision[count:] * model.variance[count:] > IDLE
    matrix = scaled(matrix, rows=binds)
    matrix.eliminate_zeros()
    floors = np.pad(state.cells.lower, (0, len(state.loose)), constant_values=-np.inf)
    once = np.bincount(matrix.indices, minlength=matrix.shape[1]) == 1
    suitable = once & state.curved & state.modelled & np.isfinite(floors) & ~state.undetermined
    cells, owner, lengths = matrix.indices, entry_rows(matrix), np.diff(matrix.indptr)
    sign = np.sign(row_sums(matrix, matrix.data))[owner]
    pulled_up = model.multipliers[cells] < 0
    unsuitable = np.bincount(owner, ~(suitable[cells] & pulled_up & (sign * matrix.data > 0)), len(lengths))
    chosen = ((unsuitable == 0) & (lengths > 1) & ~state.constraints.function.nonlinear_rows())[owner]
    if not chosen.any():
        return None
    cells, rows, weights = cells[chosen], owner[chosen], np.abs(matrix.data[chosen])

    # Giving the cell a free slack takes its total away; its own site is then divided out.
    latent, mixed, multiplier = (block[cells] for block in model.inverse_blocks)
    x, variance = model.x[cells] - model.multipliers[cells] * mixed / multiplier, latent - mixed**2 / multiplier
    own_variance = sites.slope[cells] ** 2 * variance + sites.noise[cells]
    excess = np.bincount(rows, weights**2 * own_variance)[rows] * -multiplier / weights**2 - 1
    precision = 1 / variance - sites.precision[cells]
    dependent = np.bincount(rows, ~((np.abs(excess) < INDEPENDENT) & (precision > 0)))[rows] > 0
    if dependent.all():
        return None
    mean, deviation = state.centre[cells] + (x / variance - sites.shift[cells]) / precision, precision**-0.5

    points, log_weights = legendre(32)
    ends = [state.to_latent(cells, end[:count][cells]) for end in (floors, state.cells.upper)]
    low, high = ((end - mean) / deviation for end in ends)
    nearest = np.clip(0.0, low, high)
    low, high = np.maximum(low, nearest - REACH), np.minimum(high, nearest + REACH + 2 * deviation)
    standard = low + (high - low) * points
    density = np.exp(log_weights - (standard**2 - nearest**2) / 2)
    above = weights * (state.transform.to_data(cells, mean + deviation * standard) - floors[cells])
    first = np.average(above, axis=0, weights=density)
    second = np.average((above - first) ** 2, axis=0, weights=density)
    others_first, others_second = (_of_others(rows, moment) for moment in (first, second))
    others_variance = np.log1p(others_second / others_first**2)
    room = (sign[chosen] * target[rows]) - np.bincount(rows, weights * floors[cells])[rows]
    others = np.log(others_first) - others_variance / 2, np.sqrt(others_variance)
    return _Members(cells, rows, weights, floors[cells], room, mean, deviation, *others).take(
        np.flatnonzero(~dependent)
    )


def _of_others(rows: Ints, values: Floats) -> Floats:
    """The sum over the other cells of each row. The largest is left out of the sum, not subtracted from it."""
    largest = np.zeros(rows.max() + 1)
    np.maximum.at(largest, rows, values)
    total = np.bincount(rows, values)[rows]
    dominant = (values == largest[rows]) & (values > 0.75 * total)
    return np.where(dominant, np.bincount(rows, values * ~dominant)[rows], total - values)


def _marginals(state: Propagation, members: _Members, probabilities: Floats) -> Marginals:
    """By bins of the logit of the cell's share of the room, on which scale both ends have normal tails."""
    cells, room = members.cells, members.room

    def logit(values: Floats) -> Floats:
        share = np.clip(members.weights * (values - members.floor) / room, 1e-15, 1 - 1e-15)
        return np.log(share) - np.log1p(-share)

    def at(logits: Floats) -> tuple[Floats, Floats]:
        values = members.floor + room / members.weights / (1 + np.exp(-logits))
        return values, state.transform.to_latent(cells, values)

    least = state.transform.to_data(cells, members.mean - REACH * members.deviation)
    others_least = np.minimum(np.exp(members.others_mean - REACH * members.others_deviation), room / 2)
    high = np.minimum(np.log(room - others_least) - np.log(others_least), logit(state.cells.upper[cells]))
    low, steps = np.minimum(logit(least), high - 1), np.linspace(0, 1, 2 * BINS + 1)[:, None]
    for _ in range(3):  # each pass narrows the range to where the mass is
        logits = low + (high - low) * steps
        values, latent = at(logits)
        log_rest = np.log(room) - np.logaddexp(0, logits[1::2])
        density = np.log(np.maximum(latent[2::2] - latent[:-2:2], 1e-300)) - log_rest
        density -= ((latent[1::2] - members.mean) / members.deviation) ** 2 / 2
        density -= ((log_rest - members.others_mean) / members.others_deviation) ** 2 / 2
        density -= density.max(axis=0)
        matters = density > -NEGLIGIBLE
        first, last = (
            np.maximum(matters.argmax(axis=0) - 1, 0),
            np.minimum(BINS + 1 - matters[::-1].argmax(axis=0), BINS),
        )
        if (last - first).min() > BINS / 3:
            break
        low, high = low + (high - low) * first / BINS, low + (high - low) * last / BINS
    weights = np.exp(density)
    weights /= weights.sum(axis=0)

    def moments(points: Floats) -> tuple[Floats, Floats]:
        mean = np.einsum("kn,kn->n", weights, points)
        return mean, np.einsum("kn,kn->n", weights, (points - mean) ** 2)

    quantiles = at(quantiles_from(logits[::2], weights, probabilities))[1]
    return Marginals(*moments(values[1::2]), moments(latent[1::2])[1], quantiles)
