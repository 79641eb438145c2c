"""The nodes' normal distribution at given parameters, with the likelihood and the E-step that come with it.

The local nodes and the equalities' multipliers are eliminated sparsely. The shared nodes form a dense border, and are
solved for through their Schur complement. What depends only on the pattern is worked out once, in `Analysis`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular

from emdsl.families.mixed.model import Component, Evidence, Model
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, entry_rows, from_entries, joined, row_view, runs
from emdsl.numerics.elimination import Elimination, Pattern

PAIRS_AT_ONCE = 2_000_000
LARGEST_DENSE = 12_000_000  # entries in a dense temporary
PROBES = 8


class Analysis:
    """The sparsity of a model in which the nodes `held`, if any, are given values."""

    def __init__(self, model: Model, held: Mask | None = None) -> None:
        self.model = model
        self.held = np.zeros(model.nodes, dtype=bool) if held is None else held
        self.local = np.flatnonzero(~model.shared & ~self.held)
        # With the maximised nodes last, the leading block of a Cholesky factor is that of the integrated ones.
        border = np.flatnonzero(model.shared & ~self.held)
        self.border = border[np.argsort(model.maximised[border], kind="stable")]
        self.integrated = int((~model.maximised[border]).sum())
        self.free = np.append(self.local, self.border)
        self.border_designs = [component.design[:, self.border] for component in model.components]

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
        self.assembly = _added(
            from_entries(products, first + entries, places, shape)
            for component, design, first in zip(model.components, designs, self.band_starts, strict=False)
            for products, entries, places in _pairs(component, design, self.pattern)
        )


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


def _added(matrices: Iterator[Sparse]) -> Sparse:
    """Their sum, taken in pairs of like size so that no entry is copied often."""
    pending: list[Sparse] = []
    for matrix in matrices:
        while pending and pending[-1].nnz <= 2 * matrix.nnz:
            matrix = pending.pop() + matrix
        pending.append(matrix)
    return sum(pending[-2::-1], pending[-1])


class Posterior:
    """Raises LinAlgError where rounding leaves the precision without a factor.

    `held` is (nodes,), and gives the values of the analysis's held nodes. `evidence` replaces the model's, and must
    have equalities of the same pattern.
    """

    def __init__(
        self, analysis: Analysis, parameters: Floats, evidence: Evidence | None = None, held: Floats | None = None
    ) -> None:
        self.analysis, self.model, self.parameters = analysis, analysis.model, parameters
        self.evidence = self.model.evidence if evidence is None else evidence
        self.whitenings = self.model.whitenings(parameters)
        self._parts = [
            (component, at, component.filter(at))
            for component, at in zip(self.model.components, self.whitenings, strict=True)
        ]
        self._local = Elimination(analysis.pattern, self._local_precision())
        self._eliminate_border()
        self.mean = self.mean_given(np.zeros(self.model.nodes) if held is None else held)

    def _local_precision(self) -> Floats:
        pattern, local = self.analysis.pattern, self.analysis.local
        bands = [component.band(at) for component, at, _ in self._parts]
        for band in bands:
            band[:, 0] /= 2  # within a row, each pair of nodes was listed in both orders
        values = self.analysis.assembly.T @ joined([band.ravel() for band in bands])
        values[pattern.diagonal] *= 2
        values[pattern.diagonal[: len(local)]] += self.evidence.precision[local]
        if len(self.evidence.targets):
            rows = self.evidence.equalities[:, local]
            values[pattern.places(len(local) + entry_rows(rows), rows.indices)] = rows.data
        return values

    def _border_columns(self) -> Sparse | Floats:
        """The precision's columns for the border, (nodes, border); dense where that fits."""
        width = len(self.analysis.border)
        dense = self.model.nodes * width <= LARGEST_DENSE
        total = np.zeros((self.model.nodes, width)) if dense else sparse.csr_array((self.model.nodes, width))
        for (component, at, filter_), design in zip(self._parts, self.analysis.border_designs, strict=True):
            k = component.process.responses
            for rows in runs(component.rows if design.nnz else 0, max(2_000_000 // (k * min(width, 50) + 1), 1)):
                own = row_view(filter_, slice(rows.start * k, rows.stop * k))
                filtered, count = own @ design, rows.stop - rows.start
                if dense and count * k * width <= LARGEST_DENSE:
                    weighted = (at.precision @ filtered.toarray().reshape(count, k, width)).reshape(-1, width)
                else:
                    weighted = sparse.kron(sparse.eye_array(count), at.precision, format="csr") @ filtered
                total = total + (own @ component.design).T @ weighted
        return total

    def _eliminate_border(self) -> None:
        border, columns = self.analysis.border, self._border_columns()
        schur = _dense(columns[border]) + np.diag(self.evidence.precision[border])
        self._coupling = columns[self.analysis.local]
        self._reach = None
        for some in self._column_runs(len(border), self.model.nodes):
            reach = self._solve_local(_dense(self._coupling[:, some]))
            schur[:, some] -= self._coupling.T @ reach
            self._reach = reach if some == slice(0, len(border)) else None
        self._border_root = np.linalg.cholesky((schur + schur.T) / 2)

    @staticmethod
    def _column_runs(count: int, height: int) -> Iterator[slice]:
        return runs(count, max(LARGEST_DENSE // max(height, 1), 1))

    def _solve_local(self, right: Floats, targets: Floats | None = None) -> Floats:
        if not len(self.evidence.targets):
            return self._local.solve(right)
        below = np.zeros((len(self.evidence.targets), *right.shape[1:])) if targets is None else targets
        return self._local.solve(np.concatenate([right, below]))[: len(right)]

    def _following(self, border: Floats) -> Floats:
        """The change in all nodes, (nodes, ...), that goes with a change in the border."""
        found = np.zeros((self.model.nodes, *border.shape[1:]))
        reach = self._solve_local(self._coupling @ border) if self._reach is None else self._reach @ border
        found[self.analysis.local], found[self.analysis.border] = -reach, border
        return found

    def solve(self, right: Floats, targets: Floats | None = None) -> Floats:
        """The covariance times `right`, (nodes, ...); with `targets`, moved to meet the equalities."""
        local = self._solve_local(right[self.analysis.local], targets)
        found = np.zeros(right.shape)
        if len(self.analysis.border):
            rest = right[self.analysis.border] - self._coupling.T @ local
            found = self._following(cho_solve((self._border_root, True), rest, check_finite=False))
        found[self.analysis.local] += local
        return found

    def _whitened(self, nodes: Floats) -> Iterator[Floats]:
        """Each component's independent standard normals, (rows, responses), at these nodes."""
        for component, at, filter_ in self._parts:
            yield (filter_ @ (component.design @ nodes + component.offset)).reshape(component.rows, -1) @ at.root.T

    def _to_nodes(self, whitened: Iterator[Floats]) -> Floats:
        total = np.zeros(self.model.nodes)
        for (component, at, filter_), own in zip(self._parts, whitened, strict=True):
            total += component.design.T @ (filter_.T @ (own @ at.root).ravel())
        return total

    def mean_given(self, held: Floats) -> Floats:
        """(nodes,), for these values of the held nodes."""
        nodes = np.where(self.analysis.held, held, 0.0)
        for _ in range(2):  # the second pass removes the first one's rounding error
            gradient = self.evidence.shift - self.evidence.precision * nodes - self._to_nodes(self._whitened(nodes))
            nodes = nodes + self.solve(gradient, self.evidence.targets - self.evidence.equalities @ nodes)
        return nodes

    def deviation(self, generator: np.random.Generator, given_border: bool = False) -> Floats:
        """A draw of the nodes less their mean, by solving for perturbed data."""
        noise = (generator.standard_normal((own.rows, own.process.responses)) for own in self.model.components)
        alone = np.sqrt(self.evidence.precision) * generator.standard_normal(self.model.nodes)
        right = self._to_nodes(noise) + alone
        return self.solve_given_border(right) if given_border else self.solve(right)

    def solve_given_border(self, right: Floats) -> Floats:
        found = np.zeros(right.shape)
        found[self.analysis.local] = self._solve_local(right[self.analysis.local])
        return found

    def squared_distance(self, nodes: Floats) -> float:
        """Minus twice the log density of these nodes, up to a constant."""
        alone = nodes @ (self.evidence.precision * nodes - 2 * self.evidence.shift)
        return float(sum(np.sum(own**2) for own in self._whitened(nodes)) + alone)

    @cached_property
    def log_likelihood(self) -> float:
        """Of the scaled data, with the nodes integrated out, apart from the maximised ones."""
        integrated = self.analysis.integrated
        normals = sum(component.rows * component.process.responses for component in self.model.components)
        observations = normals - len(self.analysis.local) - integrated + len(self.evidence.targets)
        value = sum(component.process.log_determinant(at, component.patterns) for component, at, _ in self._parts)
        value -= 0.5 * self._local.log_determinant + np.log(np.diag(self._border_root)[:integrated]).sum()
        return float(value - 0.5 * self.squared_distance(self.mean) - 0.5 * observations * np.log(2 * np.pi))

    @property
    def log_posterior(self) -> float:
        return self.log_likelihood + sum(component.process.log_prior(at) for component, at, _ in self._parts)

    def loadings(self, count: int | None = None, probes: bool = False) -> Iterator[Floats]:
        """Runs of the columns of F, (nodes, r), where FF' is the covariance due to the first `count` border nodes.

        With `probes`, a few random combinations stand for them, and FF' is right on average.
        """
        size = len(self.analysis.border)
        count = size if count is None else count
        root = np.zeros((size, count))
        root[:count] = solve_triangular(self._border_root[:count, :count], np.eye(count), lower=True).T
        if probes and count > PROBES:
            root = root @ np.random.default_rng(0).choice([-1.0, 1.0], (count, PROBES)) / np.sqrt(PROBES)
        for some in self._column_runs(root.shape[1], max(self.model.nodes, self.model.values)):
            yield self._following(root[:, some])

    @cached_property
    def _from_inverse(self) -> tuple[Floats, list[Floats]]:
        """Given the border: the local nodes' variances, and each component's covariances in the shape of its band."""
        inverse, analysis = self._local.inverse(), self.analysis
        return inverse[analysis.pattern.diagonal[: len(analysis.local)]], np.split(
            analysis.assembly @ inverse, analysis.band_starts[1:-1]
        )

    def local_variances(self) -> Floats:
        """(nodes,), given the border."""
        found = np.zeros(self.model.nodes)
        found[self.analysis.local] = np.maximum(self._from_inverse[0], 0.0)
        return found

    def variances(self, count: int | None = None) -> Floats:
        """(nodes,), with the uncertainty of the first `count` border nodes, by default all."""
        return sum((np.einsum("nr,nr->n", own, own) for own in self.loadings(count)), self.local_variances())

    def moments_at(self, nodes: Floats) -> list[Floats]:
        """Each component's sums of products at these values of the nodes."""
        return [own.window_moments(own.band_products(own.design @ nodes + own.offset)) for own in self.model.components]

    def moments(self) -> list[Floats]:
        """The E-step: each component's expected sums of products, (patterns, window, window)."""
        components = self.model.components
        bands = [
            covariances.reshape(component.band_shape)
            + component.band_products(component.design @ self.mean + component.offset)
            for component, covariances in zip(components, self._from_inverse[1], strict=True)
        ]
        large = self.model.values * self.analysis.integrated > 4 * LARGEST_DENSE
        for loadings in self.loadings(self.analysis.integrated, probes=large):
            for component, band in zip(components, bands, strict=True):
                band += component.band_products(component.design @ loadings)
        return [component.window_moments(band) for component, band in zip(components, bands, strict=True)]


def _dense(matrix: Sparse | Floats) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix  # type: ignore[union-attr]
