"""The model as numbers: components that are linear in one vector of unknowns, the nodes.

The nodes are the missing cells, then the random effects and the coefficients, all scaled. A component says that
`design @ nodes + offset`, read row by row, follows a `Process`. The errors of a group of equations are one component,
and each grouping's effects are another. Given the processes' parameters, the nodes are normal with a sparse precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.families.mixed.correlation import Dynamics
from emdsl.families.mixed.process import Process, RowPatterns, Whitening
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, from_entries, joined, widened


def distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """One position for each distinct row of a table, and the number of each row among those."""
    codes = np.zeros(len(table), dtype=np.int64)
    for column in table.T:
        ranks = np.unique(column, return_inverse=True)[1]
        codes = np.unique(codes * (ranks.max(initial=0) + 1) + ranks, return_inverse=True)[1]
    example = np.zeros(codes.max(initial=-1) + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    return example, codes


def repeated(block: Floats, count: int) -> Sparse:
    """A block-diagonal matrix of this many copies of a square block."""
    size = len(block)
    columns = (np.arange(count * size)[:, None] // size * size + np.arange(size)).ravel()
    layout = np.tile(block.ravel(), count), columns, np.arange(count * size + 1) * size
    return sparse.csr_array(layout, shape=(count * size,) * 2)


@dataclass(frozen=True)
class Component:
    process: Process
    design: Sparse  # (rows * channels, nodes)
    offset: Floats  # (rows * channels,)
    gaps: Floats  # (rows,): steps since the row before; infinite at the start of a series, and for independent rows
    log_weights: Floats  # (rows,), about their mean. The design and offset already hold their square roots

    @property
    def rows(self) -> int:
        return len(self.gaps)

    def take(self, rows: Ints) -> Component:
        """These rows, each with the gap that it had."""
        channels = self.process.channels
        values = (rows[:, None] * channels + np.arange(channels)).ravel()
        return Component(
            self.process, self.design[values], self.offset[values], self.gaps[rows], self.log_weights[rows]
        )

    @cached_property
    def _patterns(self) -> tuple[RowPatterns, Ints]:
        lags = np.empty((self.rows, self.process.order))
        for lag in range(self.process.order):
            lags[:, lag] = self.gaps if lag == 0 else self.gaps + np.roll(lags[:, lag - 1], 1)
        log_weights = self.log_weights * self.process.free_power
        example, codes = distinct_rows(np.column_stack([lags, log_weights]) if self.process.free_power else lags)
        return RowPatterns(lags[example], log_weights[example], np.bincount(codes).astype(float)), codes

    @property
    def patterns(self) -> RowPatterns:
        return self._patterns[0]

    @property
    def pattern_of(self) -> Ints:
        return self._patterns[1]

    def continues(self, lag: int) -> Mask:
        """The rows whose series goes back this far."""
        return np.isfinite(self.patterns.lags[:, lag - 1])[self.pattern_of] if lag else np.ones(self.rows, dtype=bool)

    @cached_property
    def _bands(self) -> tuple[Ints, Sparse]:
        """The precision between a row and those before it depends on the patterns of that row and the next few.

        Returns each row's kind of band, and the matrix that adds the windows' blocks, (pattern, lag, lag), into the
        bands' blocks, (kind, lag).
        """
        width = self.process.order + 1
        padded = np.append(self.pattern_of, np.full(width, -1))
        ahead = np.column_stack([padded[step : step + self.rows] for step in range(width)])
        example, kinds = distinct_rows(ahead)
        step, later = np.triu_indices(width)
        pattern = ahead[example][:, step]
        band = np.arange(len(example))[:, None] * width + (later - step)
        window = (pattern * width + step) * width + later
        shape = (len(example) * width, len(self.patterns.counts) * width**2)
        return kinds, from_entries(np.ones((pattern >= 0).sum()), band[pattern >= 0], window[pattern >= 0], shape)

    @property
    def band_of(self) -> Ints:
        return self._bands[0]

    @property
    def band_shape(self) -> tuple[int, int, int, int]:
        width, channels = self.process.order + 1, self.process.channels
        return self._bands[1].shape[0] // width, width, channels, channels

    def band(self, at: Whitening) -> Floats:
        """The blocks of the rows' precision, (kinds, order + 1, channels, channels)."""
        _, width, channels, _ = self.band_shape
        windows = (at.filters.swapaxes(1, 2) @ at.precision @ at.filters).reshape(-1, width, channels, width, channels)
        return (self._bands[1] @ windows.swapaxes(2, 3).reshape(-1, channels**2)).reshape(self.band_shape)

    def window_moments(self, band: Floats) -> Floats:
        """Sums of products by pattern, (patterns, window, window), from those by kind of band."""
        _, width, channels, _ = self.band_shape
        upper = (self._bands[1].T @ band.reshape(-1, channels**2)).reshape(-1, width, width, channels, channels)
        upper[:, np.arange(width), np.arange(width)] /= 2
        upper = upper.swapaxes(2, 3).reshape(-1, width * channels, width * channels)
        return upper + upper.swapaxes(1, 2)

    @cached_property
    def _kind_sums(self) -> Sparse:
        return from_entries(np.ones(self.rows), self.band_of, np.arange(self.rows), (self.band_shape[0], self.rows))

    def band_products(self, values: Floats) -> Floats:
        """Sums of products in the shape of a band, over the columns of `values`, (rows * channels, r)."""
        found = np.zeros(self.band_shape)
        values = values.reshape(self.rows, self.process.channels, -1)
        products = np.zeros((self.rows, *self.band_shape[2:]))
        for lag in range(min(self.band_shape[1], self.rows)):
            products[:lag] = 0.0
            np.matmul(values[lag:], values[: self.rows - lag].swapaxes(1, 2), out=products[lag:])
            found[:, lag] = (self._kind_sums @ products.reshape(self.rows, -1)).reshape(found[:, lag].shape)
        return found

    @cached_property
    def _filter_layout(self) -> tuple[Ints, Ints, Ints]:
        """The places in a window that each response's filter uses, and the columns and row starts of the matrix."""
        k, channels = self.process.responses, self.process.channels
        used = np.column_stack([np.arange(k), np.tile(np.arange(k, channels), (k, 1))])
        lags = np.arange(self.process.order + 1)[:, None]
        kind = np.int32 if self.rows * used.size * len(lags) < 2**31 else np.int64
        earlier = np.maximum(np.arange(self.rows, dtype=kind)[:, None, None, None] - lags.astype(kind), 0)
        columns = (earlier * channels + used[:, None, :].astype(kind)).ravel()
        starts = np.arange(self.rows * k + 1, dtype=kind) * (len(lags) * used.shape[1])
        return (lags * channels + used[:, None, :]).reshape(k, -1), columns, starts

    def filter(self, at: Whitening) -> Sparse:
        """(rows * responses, rows * channels): from the rows' values to their innovations."""
        places, columns, starts = self._filter_layout
        entries = np.take_along_axis(at.filters, places[None], axis=2)[self.pattern_of].ravel()
        return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, len(self.offset)))


@dataclass(frozen=True)
class Evidence:
    """What is known of the nodes besides the components: independent normal factors, and exact linear equalities."""

    precision: Floats  # (nodes,)
    shift: Floats  # (nodes,): precision times mean
    equalities: Sparse  # (equalities, nodes), among cells only
    targets: Floats

    def without_equalities(self) -> Evidence:
        return replace(self, equalities=self.equalities[:0], targets=self.targets[:0])


@dataclass(frozen=True)
class Model:
    components: tuple[Component, ...]
    evidence: Evidence
    shared: Mask  # (nodes,): few nodes that reach many rows, and so are kept in a dense border
    maximised: Mask  # (nodes,): the shared nodes that the likelihood is maximised over; all others are integrated out

    @property
    def nodes(self) -> int:
        return len(self.shared)

    @property
    def values(self) -> int:
        return sum(len(component.offset) for component in self.components)

    def split(self, parameters: Floats) -> list[Floats]:
        """Views of each component's parameters."""
        return np.split(parameters, np.cumsum([component.process.size for component in self.components])[:-1])

    def whitenings(self, parameters: Floats) -> list[Whitening]:
        parts = zip(self.components, self.split(parameters), strict=True)
        return [component.process.whitening(part, component.patterns) for component, part in parts]

    def limits(self) -> Floats:
        return np.hstack([component.process.limits(component.patterns) for component in self.components])

    def with_trend(self, parameters: Floats, chosen: Sequence[int]) -> tuple[Model, Floats]:
        """The model in which these `ar1` components may have a trend, and parameters that start it."""
        components, parts = list(self.components), self.split(parameters)
        for index in chosen:
            process, parts[index] = components[index].process.with_trend(parts[index])
            components[index] = replace(components[index], process=process)
        return replace(self, components=tuple(components)), joined(parts)

    def with_dynamics(self, forms: Sequence[Dynamics]) -> Model:
        parts = zip(self.components, forms, strict=True)
        components = (replace(part, process=replace(part.process, dynamics=form)) for part, form in parts)
        return replace(self, components=tuple(components))

    def with_nodes(self, count: int, shared: bool) -> Model:
        """The same model with more nodes at the end, which nothing holds yet."""
        nodes, old = self.nodes + count, self.evidence
        padded = np.pad(old.precision, (0, count)), np.pad(old.shift, (0, count))
        return Model(
            tuple(replace(component, design=widened(component.design, nodes)) for component in self.components),
            Evidence(*padded, widened(old.equalities, nodes), old.targets),
            np.append(self.shared, np.full(count, shared)),
            np.pad(self.maximised, (0, count)),
        )

    def with_component(self, index: int, component: Component) -> Model:
        return replace(self, components=(*self.components[:index], component, *self.components[index + 1 :]))

    def precision(self, parameters: Floats, count: int | None = None) -> Sparse:
        """Of the first `count` nodes given the rest, by default of all, before the equalities."""
        total = sparse.diags_array(self.evidence.precision[:count], format="csr")
        for component, at in zip(self.components, self.whitenings(parameters), strict=True):
            if (design := component.design[:, :count]).nnz:
                whitened = repeated(at.root, component.rows) @ (component.filter(at) @ design)
                total = total + whitened.T.tocsr() @ whitened
        return total.tocsr()
