"""What depends only on a model's sparsity, and so is worked out once for all values of the parameters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.families.mixed.model import Component, Model
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, entry_rows, from_entries
from emdsl.numerics.elimination import Pattern

PAIRS_AT_ONCE = 2_000_000


class Analysis:
    """The sparsity of a model in which the nodes `held`, if any, are given values.

    With `border_root`, the factor of an approximate Schur complement, the border is solved for by iteration.
    """

    def __init__(self, model: Model, held: Mask | None = None, border_root: Floats | None = None) -> None:
        self.model, self.border_root = model, border_root
        self.held = np.zeros(model.nodes, dtype=bool) if held is None else held
        self.local = np.flatnonzero(~model.shared & ~self.held)
        # With the maximised nodes last, the leading block of a Cholesky factor is that of the integrated ones.
        border = np.flatnonzero(model.shared & ~self.held)
        self.border = border[np.argsort(model.maximised[border], kind="stable")]
        self.integrated = int((~model.maximised[border]).sum())

        designs = [component.design[:, self.local] for component in model.components]
        graph = sparse.csr_array((len(self.local),) * 2, dtype=bool)
        for component, design in zip(model.components, designs, strict=True):
            graph = graph + _links(component, design)
        equalities = model.evidence.equalities[:, self.local].astype(bool)
        if equalities.shape[0]:
            graph = sparse.block_array([[graph, equalities.T], [equalities, None]], format="csr")
        self.pattern = Pattern(graph, np.arange(graph.shape[0]) >= len(self.local))
        del graph
        self.band_starts = np.cumsum([0, *(np.prod(component.band_shape) for component in model.components)])
        # The products of the designs' entries that join each pair of local nodes, (entries of all bands, places). It
        # carries the nodes' covariances to the rows' moments, and its transpose the rows' precision to the nodes'.
        shape = (int(self.band_starts[-1]), self.pattern.size)
        self.assembly = added_up(
            from_entries(products, first + entries, places, shape)
            for component, design, first in zip(model.components, designs, self.band_starts, strict=False)
            for products, entries, places in _pairs(component, design, self.pattern)
        )

    @cached_property
    def border_designs(self) -> list[Sparse]:
        return [component.design[:, self.border] for component in self.model.components]


def _by_row(component: Component, design: Sparse) -> Sparse:
    """(rows, nodes): the nodes that each row holds in any channel."""
    starts = design.indptr[:: component.process.channels]
    return sparse.csr_array(
        (np.ones(design.nnz, dtype=bool), design.indices, starts), (component.rows, design.shape[1])
    )


def _links(component: Component, design: Sparse) -> Sparse:
    rows = window = _by_row(component, design)
    for lag in range(1, component.process.order + 1):
        later = np.flatnonzero(component.continues(lag))
        window = (
            window + from_entries(np.ones(len(later)), later, later - lag, (component.rows,) * 2).astype(bool) @ rows
        )
    links = rows.T.tocsr() @ window
    return links + links.T


def _pairs(component: Component, design: Sparse, pattern: Pattern) -> Iterator[tuple[Floats, Ints, Ints]]:
    """Runs of the pairs of entries within a band: their products, their entries of the band, and their places."""
    _, width, channels, _ = component.band_shape
    starts, channel = design.indptr[::channels].astype(np.int64), (entry_rows(design) % channels).astype(np.int32)
    lengths = np.diff(starts)
    for lag in range(width):
        rows = np.flatnonzero(component.continues(lag))
        pairs = lengths[rows] * lengths[rows - lag]
        cuts = np.searchsorted(np.cumsum(pairs), np.arange(PAIRS_AT_ONCE, pairs.sum(), PAIRS_AT_ONCE))
        for some, counts in zip(np.split(rows, cuts), np.split(pairs, cuts), strict=True):
            row = np.repeat(some, counts)
            number = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
            one, other = np.divmod(number, lengths[row - lag])
            one, other = one + starts[row], other + starts[row - lag]
            entries = ((component.band_of[row] * width + lag) * channels + channel[one]) * channels + channel[other]
            yield (
                design.data[one] * design.data[other],
                entries,
                pattern.places(design.indices[one], design.indices[other]),
            )


def added_up(matrices: Iterator[Sparse]) -> Sparse:
    """Their sum, taken in pairs of like size so that no entry is copied often."""
    pending: list[Sparse] = []
    for matrix in matrices:
        while pending and pending[-1].nnz <= 2 * matrix.nnz:
            matrix = pending.pop() + matrix
        pending.append(matrix)
    return sum(pending[-2::-1], pending[-1])
