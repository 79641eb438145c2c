"""The nodes' normal distribution at given parameters, with the likelihood and the E-step that come with it.

The local nodes and the equalities' multipliers are eliminated sparsely. The shared nodes form a dense border.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from emdsl.families.mixed.analysis import Analysis, added_up
from emdsl.families.mixed.border import LARGEST_DENSE, Border, ExactBorder, IterativeBorder, as_dense, columns_at_once
from emdsl.families.mixed.model import Component, Evidence, repeated
from emdsl.families.mixed.process import Whitening
from emdsl.numerics.arrays import Floats, Ints, Sparse, entry_rows, joined, row_view, runs
from emdsl.numerics.elimination import Elimination

PROBES = 8

Part = tuple[Component, Whitening, Sparse]  # with the filter from its rows' values to their innovations


class Posterior:
    """Raises LinAlgError where rounding leaves the precision without a factor.

    `held` is (nodes,), and gives the values of the analysis's held nodes; its other entries are a first guess.
    `evidence` replaces the model's, and must have equalities of the same pattern.
    """

    def __init__(
        self, analysis: Analysis, parameters: Floats, evidence: Evidence | None = None, held: Floats | None = None
    ) -> None:
        self.analysis, self.model, self.parameters = analysis, analysis.model, parameters
        self.evidence = self.model.evidence if evidence is None else evidence
        self.whitenings = self.model.whitenings(parameters)
        self._parts: list[Part] = [
            (component, at, component.filter(at))
            for component, at in zip(self.model.components, self.whitenings, strict=True)
        ]
        self._local = Elimination(analysis.pattern, self._local_precision())
        self._solve_local = partial(_solve_local, self._local)
        self.border = self._border()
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
        shape = self.model.nodes, len(self.analysis.border)
        if max(self.model.nodes, self.model.values) * shape[1] <= LARGEST_DENSE:
            return sum(self._border_parts(dense=True), np.zeros(shape))
        return added_up(chain([sparse.csr_array(shape)], self._border_parts(dense=False)))

    def _border_parts(self, dense: bool) -> Iterator[Sparse | Floats]:
        for (component, at, filter_), design in zip(self._parts, self.analysis.border_designs, strict=True):
            k, width = component.process.responses, design.shape[1]
            for rows in runs(component.rows if design.nnz else 0, max(200_000 // k**2, 1)):
                run, count = row_view(filter_, slice(rows.start * k, rows.stop * k)), rows.stop - rows.start
                if dense:
                    weighted = (at.precision @ (run @ design).toarray().reshape(count, k, width)).reshape(-1, width)
                    yield (run @ component.design).T @ weighted
                else:
                    yield (run @ component.design).T.tocsr() @ (repeated(at.precision, count) @ (run @ design))

    def _border(self) -> Border:
        local, border, diagonal = self.analysis.local, self.analysis.border, self.evidence.precision
        if self.analysis.border_root is not None:
            times = partial(_times_precision, self._parts, diagonal)
            return IterativeBorder(self.analysis.border_root, (local, border), times, self._solve_local)
        columns = self._border_columns()
        return ExactBorder(columns[local], as_dense(columns[border]) + np.diag(diagonal[border]), self._solve_local)

    def _following(self, border: Floats) -> Floats:
        """The change in all nodes, (nodes, ...), that goes with a change in the border."""
        found = np.zeros((self.model.nodes, *border.shape[1:]))
        found[self.analysis.local], found[self.analysis.border] = -self.border.reach(border), border
        return found

    def solve(self, right: Floats, targets: Floats | None = None) -> Floats:
        """The covariance times `right`, (nodes, ...); with `targets`, moved to meet the equalities."""
        local = self._solve_local(right[self.analysis.local], targets)
        found = np.zeros(right.shape)
        if len(self.analysis.border):
            found = self._following(self.border.solve(right[self.analysis.border] - self.border.across(local)))
        found[self.analysis.local] += local
        return found

    def _whitened(self, nodes: Floats) -> Iterator[Floats]:
        """Each component's independent standard normals, (rows, responses), at these nodes."""
        for component, at, filter_ in self._parts:
            yield (filter_ @ (component.design @ nodes + component.offset)).reshape(component.rows, -1) @ at.root.T

    def _to_nodes(self, whitened: Iterator[Floats]) -> Floats:
        total = np.zeros(self.model.nodes)
        for (component, at, filter_), normals in zip(self._parts, whitened, strict=True):
            total += component.design.T @ (filter_.T @ (normals @ at.root).ravel())
        return total

    def mean_given(self, held: Floats) -> Floats:
        """(nodes,), for these values of the held nodes."""
        nodes = held
        for _ in range(2 if self.analysis.border_root is None else 1):  # a second pass removes rounding error
            gradient = self.evidence.shift - self.evidence.precision * nodes - self._to_nodes(self._whitened(nodes))
            nodes = nodes + self.solve(gradient, self.evidence.targets - self.evidence.equalities @ nodes)
        return nodes

    def deviation(self, generator: np.random.Generator, given_border: bool = False) -> Floats:
        """A draw of the nodes less their mean, by solving for perturbed data."""
        noise = (generator.standard_normal((part.rows, part.process.responses)) for part in self.model.components)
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
        return float(sum(np.sum(normals**2) for normals in self._whitened(nodes)) + alone)

    @cached_property
    def log_likelihood(self) -> float:
        """Of the scaled data, with the nodes integrated out, apart from the maximised ones."""
        integrated = self.analysis.integrated
        normals = sum(component.rows * component.process.responses for component in self.model.components)
        observations = normals - len(self.analysis.local) - integrated + len(self.evidence.targets)
        value = sum(component.process.log_determinant(at, component.patterns) for component, at, _ in self._parts)
        value -= 0.5 * self._local.log_determinant + np.log(np.diag(self.border.root)[:integrated]).sum()
        return float(value - 0.5 * self.squared_distance(self.mean) - 0.5 * observations * np.log(2 * np.pi))

    @property
    def log_posterior(self) -> float:
        return self.log_likelihood + sum(component.process.log_prior(at) for component, at, _ in self._parts)

    def border_loadings(self, count: int | None = None) -> Floats:
        """F, (border, count), where FF' is the covariance of the first `count` border nodes given the others."""
        size = len(self.analysis.border)
        count = size if count is None else count
        found = np.zeros((size, count))
        found[:count] = solve_triangular(self.border.root[:count, :count], np.eye(count), lower=True).T
        return found

    def loadings(self, count: int | None = None, probes: bool = False) -> Iterator[Floats]:
        """Runs of the columns of `border_loadings`, carried to all nodes: (nodes, r).

        With `probes`, or an approximate border, a few random combinations stand for them, and are right on average.
        """
        root = self.border_loadings(count)
        if (probes or self.analysis.border_root is not None) and root.shape[1] > PROBES:
            root = root @ np.random.default_rng(0).choice([-1.0, 1.0], (root.shape[1], PROBES)) / np.sqrt(PROBES)
        for some in runs(root.shape[1], columns_at_once(2 * max(self.model.nodes, self.model.values))):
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
        return sum((np.einsum("nr,nr->n", run, run) for run in self.loadings(count)), self.local_variances())

    def moments_at(self, nodes: Floats) -> list[Floats]:
        """Each component's sums of products at these values of the nodes."""
        return [
            part.window_moments(part.band_products(part.design @ nodes + part.offset)) for part in self.model.components
        ]

    def moments(self) -> list[Floats]:
        """The E-step: each component's expected sums of products, (patterns, window, window)."""
        components = self.model.components
        bands = [
            covariances.reshape(component.band_shape)
            + component.band_products(component.design @ self.mean + component.offset)
            for component, covariances in zip(components, self._from_inverse[1], strict=True)
        ]
        large = self.model.values * self.analysis.integrated > 4 * LARGEST_DENSE
        # With so many units that the border is approximate, its uncertainty is no part of the variances worth having.
        integrated = self.analysis.integrated if self.analysis.border_root is None else 0
        for loadings in self.loadings(integrated, probes=large):
            for component, band in zip(components, bands, strict=True):
                band += component.band_products(component.design @ loadings)
        return [component.window_moments(band) for component, band in zip(components, bands, strict=True)]


def _solve_local(factor: Elimination, right: Floats, targets: Floats | None = None) -> Floats:
    """For the local nodes alone, with the equalities' targets at 0 unless they are given."""
    if not (equalities := factor.pattern.nodes - len(right)):
        return factor.solve(right)
    below = np.zeros((equalities, *right.shape[1:])) if targets is None else targets
    return factor.solve(np.concatenate([right, below]))[: len(right)]


def _times_precision(parts: Sequence[Part], diagonal: Floats, nodes: Ints, values: Floats) -> Floats:
    """The precision's columns for these nodes, times `values`, (len(nodes), ...)."""
    whole = np.zeros((len(diagonal), *values.shape[1:]))
    whole[nodes] = values
    total = (diagonal * whole.T).T
    for component, at, filter_ in parts:
        innovations = (filter_ @ (component.design @ whole)).reshape(component.rows, len(at.root), -1)
        weighted = np.tensordot(innovations, at.precision, (1, 0)).swapaxes(1, 2).reshape(-1, *values.shape[1:])
        total += component.design.T @ (filter_.T @ weighted)
    return total
