"""The parameters. Every model is a chain of regressions: a joint block regresses each member on those before it.

The M-step is then one small regression for each link, the parameters (coefficients and log variances) have no
constraints, and an exact identity is a link that is pinned to known coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.families.normal.frame import Frame
from emdsl.numerics.arrays import Floats, Ints, joined

ALIASED = 1e-12
COLLAPSED = 1e-11  # a residual variance this small a share of the column's own


@dataclass(frozen=True)
class Link:
    block: int
    response: int
    predictors: Ints
    pinned: Floats | None = None


@dataclass(frozen=True)
class Statistics:
    """Expected sums of products, and row counts, for each regime."""

    products: Floats
    counts: Floats

    def __add__(self, other: Statistics) -> Statistics:
        return Statistics(self.products + other.products, self.counts + other.counts)


class Collapse(Exception):
    """A link's residual variance is on its way to zero, where the likelihood has no maximum."""

    def __init__(self, link: int, coefficients: Floats) -> None:
        self.link, self.coefficients = link, coefficients


def inverse_root(products: Floats) -> Floats:
    """W with W W' a generalised inverse of the products; aliased directions are left out."""
    sizes = np.sqrt(np.diag(products))
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    kept = values > ALIASED
    return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]


class Chain:
    """`ridge` is the weight, in rows, of a prior that the variables are uncorrelated."""

    def __init__(self, frame: Frame, links: tuple[Link, ...] | None = None, ridge: float = 0.0) -> None:
        self.frame, self.ridge = frame, ridge
        self.links = _links(frame) if links is None else links
        self.free = [index for index, link in enumerate(self.links) if link.pinned is None]
        ends = np.cumsum([0] + [len(self.links[index].predictors) + 1 for index in self.free])
        self.spans = {
            index: slice(ends[at], ends[at + 1] - 1) for at, index in enumerate(self.free)
        }  # then log variance
        self.size = int(ends[-1])
        self.active = frame.regimes[:, [link.block for link in self.links]]  # by regime and link
        self.prior = np.zeros((frame.width, frame.width))
        if ridge:
            known = (frame.matrix[frame.observed(np.array([j])), j] for j in range(frame.k))
            self.prior[range(frame.k), range(frame.k)] = [ridge * ((len(v) and np.var(v)) or 1.0) for v in known]

    def pin(self, index: int, coefficients: Floats) -> Chain:
        links, response = list(self.links), self.links[index].response
        links[index] = replace(links[index], pinned=coefficients)
        for later, link in enumerate(links[index + 1 :], index + 1):
            if link.block == links[index].block and link.pinned is None:
                links[later] = replace(link, predictors=link.predictors[link.predictors != response])
        return Chain(self.frame, tuple(links), self.ridge)

    def rows(self, theta: Floats) -> tuple[Floats, Floats]:
        """For each link, the vector that turns a row of the matrix into its residual; and the residual variances."""
        vectors, variances = np.zeros((len(self.links), self.frame.width)), np.ones(len(self.links))
        for index, link in enumerate(self.links):
            vectors[index, link.response] = 1.0
            vectors[index, link.predictors] = -(theta[self.spans[index]] if link.pinned is None else link.pinned)
            if link.pinned is None:
                variances[index] = np.exp(theta[self.spans[index].stop])
        return vectors, variances

    def precisions(self, theta: Floats) -> Floats:
        vectors, variances = self.rows(theta)
        return np.array([(vectors.T * (active / variances)) @ vectors for active in self.active])

    def precision_slopes(self, theta: Floats, active: np.ndarray) -> Floats:
        """parameters x k x width: the derivatives of the modelled rows of the `active` links' precision."""
        k = self.frame.k
        vectors, variances = self.rows(theta)
        slopes = np.zeros((self.size, k, self.frame.width))
        for index in self.free:
            if active[index]:
                span, predictors, pull = (
                    self.spans[index],
                    self.links[index].predictors,
                    -vectors[index] / variances[index],
                )
                own = np.arange(span.start, span.stop)
                slopes[own, :, predictors] += pull[:k]
                slopes[own[predictors < k], predictors[predictors < k], :] += pull
                slopes[span.stop] = np.outer(pull[:k], vectors[index])
        return slopes

    def sums(self, statistics: Statistics) -> dict[int, tuple[Floats, float]]:
        """Each block's products and row count, the prior included."""
        regimes = self.frame.regimes
        return {
            block: (statistics.products[own].sum(axis=0) + self.prior, statistics.counts[own].sum() + self.ridge)
            for block, own in enumerate(regimes.T)
        }

    def maximise(self, statistics: Statistics, generator: np.random.Generator | None = None) -> Floats:
        """The M-step; with a generator, a draw from the complete-data posterior under Jeffreys' prior instead."""
        sums, theta = self.sums(statistics), []
        roots = self._roots(sums)
        for index in self.free:
            link, root = self.links[index], roots[index]
            products, count = sums[link.block]
            projected = products[link.response, link.predictors] @ root
            own = products[link.response, link.response]
            residual = own - projected @ projected
            if not residual > COLLAPSED * max(own, products[self.frame.k, self.frame.k]):
                raise Collapse(index, root @ projected)
            variance = residual / count
            if generator is not None:
                # These degrees of freedom make a joint block's covariance inverse Wishart.
                peers = [other for other in self.free if self.links[other].block == link.block]
                before = peers.index(index)
                df = count - (root.shape[1] - before) - (len(peers) - 1 - before)
                variance = residual / generator.chisquare(max(df, 1.0))
                projected = projected + np.sqrt(variance) * generator.standard_normal(len(projected))
            theta += [root @ projected, [np.log(variance)]]
        return joined(theta)

    def _roots(self, sums: dict[int, tuple[Floats, float]]) -> dict[int, Floats]:
        """An inverse root of each link's predictor products. One triangular factor serves a whole block."""
        roots: dict[int, Floats] = {}
        for block, (products, _) in sums.items():
            own = [index for index in self.free if self.links[index].block == block]
            if not own:
                continue
            widest = self.links[own[-1]].predictors
            square = products[np.ix_(widest, widest)]
            try:
                triangle = np.linalg.cholesky(square)
                regular = bool((np.diag(triangle) ** 2 > 1e-9 * np.diag(square)).all())
            except np.linalg.LinAlgError:
                regular = False
            inverse = np.linalg.inv(triangle).T if regular else square
            for index in own:
                size = len(self.links[index].predictors)
                roots[index] = inverse[:size, :size] if regular else inverse_root(square[:size, :size])
        return roots

    def score(self, theta: Floats, statistics: Statistics) -> Floats:
        """The gradient of the observed-data log-likelihood (Fisher's identity)."""
        vectors, variances = self.rows(theta)
        sums, score = self.sums(statistics), []
        for index in self.free:
            products, count = sums[self.links[index].block]
            pull = products @ vectors[index] / variances[index]
            score += [pull[self.links[index].predictors], [(pull @ vectors[index] - count) / 2]]
        return joined(score)

    def whitening(self, theta: Floats, statistics: Statistics) -> tuple[Floats, Floats]:
        """Directions in which the complete-data information is the identity, and the aliased directions."""
        from scipy.linalg import block_diag, null_space

        sums, variances = self.sums(statistics), self.rows(theta)[1]
        roots, blocks, aliased = self._roots(sums), [], []
        for index in self.free:
            link = self.links[index]
            products, count = sums[link.block]
            blocks += [roots[index] * np.sqrt(variances[index]), np.sqrt([[2 / count]])]
            spanned = roots[index].T @ products[np.ix_(link.predictors, link.predictors)]
            lost = null_space(spanned) if len(spanned) < len(link.predictors) else np.zeros((len(link.predictors), 0))
            aliased += [lost, np.zeros((1, 0))]
        return (block_diag(*blocks), block_diag(*aliased)) if blocks else (np.zeros((0, 0)),) * 2

    def distance(self, theta: Floats, other: Floats, statistics: Statistics) -> float:
        """The largest change of a link's fitted values, in residual standard deviations, or of its log variance."""
        (vectors, variances), (moved, moved_variances) = self.rows(theta), self.rows(other)
        change, largest = moved - vectors, np.abs(np.log(moved_variances / variances)).max()
        for block, (products, count) in self.sums(statistics).items():
            own = [index for index, link in enumerate(self.links) if link.block == block]
            squares = ((change[own] @ products) * change[own]).sum(axis=1) / (count * variances[own])
            largest = max(largest, np.sqrt(np.abs(squares).max()))
        return float(largest)

    def penalty(self, theta: Floats, counts: Floats) -> float:
        """The terms of -2 log-likelihood that need no E-step: the log variances and the prior."""
        vectors, variances = self.rows(theta)
        prior = ((vectors @ self.prior) * vectors).sum(axis=1) / variances
        return float((counts @ self.active + self.ridge) @ np.log(variances) + prior[self.free].sum())

    def unscaling(self, link: Link) -> Floats:
        """R such that R @ a residual vector gives it in the data's units, with 1 on the response."""
        frame = self.frame
        change = np.diag(frame.spread[link.response] / frame.spread)
        change[frame.k] -= frame.centre * np.diag(change)
        return change


def _links(frame: Frame) -> tuple[Link, ...]:
    links = []
    for position, block in enumerate(frame.structure.blocks):
        predictors = [frame.index[name] for name in block.terms]
        for piece in block.members:
            links.append(Link(position, frame.index[piece.label], np.array(predictors, dtype=np.int64)))
            predictors.append(frame.index[piece.label])
    return tuple(links)
