"""The parameters of a normal model, as a factored regression: each variable is regressed on those before it.

The M-step is then one small regression for each variable, and the parameters need no constraints. They are one vector,
`theta`: each regression's coefficients and then its log variance. An exact identity among columns is a regression
with known coefficients and no error, and has no place in `theta`.

Shapes: `k` variables are modelled, the frame has `width` columns, and a regime is a set of rows that are in the same
equations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads scipy.linalg on first use

from emdsl.families.normal.frame import Frame
from emdsl.numerics.arrays import Floats, Ints, Mask, joined

ALIASED = 1e-12
ZERO_VARIANCE = 1e-11  # as a share of the column's own variance


@dataclass(frozen=True)
class SequentialRegression:
    """One variable on its block's terms and on the members before it. The integers are columns of the frame."""

    block: int
    response: int
    predictors: Ints
    exact: Floats | None = None  # (predictors,): the coefficients, where this is an identity


@dataclass(frozen=True)
class Statistics:
    """The expected sufficient statistics."""

    products: Floats  # (regimes, width, width): sums of squares and products
    counts: Floats  # (regimes,): rows

    def __add__(self, other: Statistics) -> Statistics:
        return Statistics(self.products + other.products, self.counts + other.counts)


class ZeroVariance(Exception):
    """A regression's residual variance is on its way to zero, where the likelihood has no maximum."""

    def __init__(self, regression: int, coefficients: Floats) -> None:
        self.regression, self.coefficients = regression, coefficients


def inverse_root(products: Floats) -> Floats:
    """W, (n, rank), with W W' a generalised inverse of the (n, n) products. Aliased directions are left out."""
    sizes = np.sqrt(np.diag(products))
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    kept = values > ALIASED
    return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]


class FactoredNormal:
    """The layout of `theta`, and the functions of it. `ridge` is the weight, in rows, of a prior of no correlation."""

    def __init__(
        self, frame: Frame, regressions: tuple[SequentialRegression, ...] | None = None, ridge: float = 0.0
    ) -> None:
        self.frame, self.ridge = frame, ridge
        self.regressions = _sequence(frame) if regressions is None else regressions
        self.free = [index for index, regression in enumerate(self.regressions) if regression.exact is None]
        ends = np.cumsum([0] + [len(self.regressions[index].predictors) + 1 for index in self.free])
        # Where each free regression's coefficients are in theta. Its log variance is at the span's `stop`.
        self.spans = {index: slice(ends[at], ends[at + 1] - 1) for at, index in enumerate(self.free)}
        self.size = int(ends[-1])
        self.active = frame.regimes[:, [regression.block for regression in self.regressions]]  # (regimes, regressions)
        self.prior = np.zeros((frame.width, frame.width))
        if ridge:
            known = (frame.matrix[frame.observed(np.array([j])), j] for j in range(frame.k))
            self.prior[range(frame.k), range(frame.k)] = [ridge * ((len(v) and np.var(v)) or 1.0) for v in known]

    def with_identity(self, index: int, coefficients: Floats) -> FactoredNormal:
        """The model in which one regression is exact. Later ones lose its response, which is then aliased."""
        regressions, response = list(self.regressions), self.regressions[index].response
        regressions[index] = replace(regressions[index], exact=coefficients)
        for later, regression in enumerate(regressions[index + 1 :], index + 1):
            if regression.block == regressions[index].block and regression.exact is None:
                kept = regression.predictors[regression.predictors != response]
                regressions[later] = replace(regression, predictors=kept)
        return FactoredNormal(self.frame, tuple(regressions), self.ridge)

    def contrasts(self, theta: Floats) -> tuple[Floats, Floats]:
        """The vectors that turn a row into its residuals, (regressions, width); and their variances, (regressions,)."""
        vectors, variances = np.zeros((len(self.regressions), self.frame.width)), np.ones(len(self.regressions))
        for index, regression in enumerate(self.regressions):
            vectors[index, regression.response] = 1.0
            if regression.exact is None:
                vectors[index, regression.predictors] = -theta[self.spans[index]]
                variances[index] = np.exp(theta[self.spans[index].stop])
            else:
                vectors[index, regression.predictors] = -regression.exact
        return vectors, variances

    def precisions(self, theta: Floats) -> Floats:
        """(regimes, width, width): P, such that a row's sum of squared standardised residuals is row' P row."""
        vectors, variances = self.contrasts(theta)
        return np.array([(vectors.T * (active / variances)) @ vectors for active in self.active])

    def precision_slopes(self, theta: Floats, active: Mask) -> Floats:
        """(parameters, k, width): the derivatives of the first k rows of P, for the `active` regressions."""
        k = self.frame.k
        vectors, variances = self.contrasts(theta)
        slopes = np.zeros((self.size, k, self.frame.width))
        for index in self.free:
            if active[index]:
                span, predictors = self.spans[index], self.regressions[index].predictors
                weighted = -vectors[index] / variances[index]
                coefficients = np.arange(span.start, span.stop)
                slopes[coefficients, :, predictors] += weighted[:k]
                slopes[coefficients[predictors < k], predictors[predictors < k], :] += weighted
                slopes[span.stop] = np.outer(weighted[:k], vectors[index])
        return slopes

    def sums(self, statistics: Statistics) -> dict[int, tuple[Floats, float]]:
        """Each block's products, (width, width), and row count, the prior included."""
        return {
            block: (statistics.products[used].sum(axis=0) + self.prior, statistics.counts[used].sum() + self.ridge)
            for block, used in enumerate(self.frame.regimes.T)
        }

    def maximise(self, statistics: Statistics) -> Floats:
        """The M-step."""
        theta = []
        for _, root, effects, residual_squares, rows in self._least_squares(statistics):
            theta += [root @ effects, [np.log(residual_squares / rows)]]
        return joined(theta)

    def draw_parameters(self, statistics: Statistics, generator: np.random.Generator) -> Floats:
        """A draw from the complete-data posterior, under Jeffreys' prior (Schafer, 1997, section 5.2)."""
        theta = []
        for index, root, effects, residual_squares, rows in self._least_squares(statistics):
            # These degrees of freedom make a joint block's covariance inverse Wishart.
            block = self.regressions[index].block
            peers = [other for other in self.free if self.regressions[other].block == block]
            before = peers.index(index)
            df = rows - (root.shape[1] - before) - (len(peers) - 1 - before)
            variance = residual_squares / generator.chisquare(max(df, 1.0))
            effects = effects + np.sqrt(variance) * generator.standard_normal(len(effects))
            theta += [root @ effects, [np.log(variance)]]
        return joined(theta)

    def _least_squares(self, statistics: Statistics) -> list[tuple[int, Floats, Floats, float, float]]:
        """For each free regression: its index, W as in `inverse_root`, the effects W' X'y, the RSS and the rows."""
        sums, fits = self.sums(statistics), []
        roots = self._roots(sums)
        for index in self.free:
            regression, root = self.regressions[index], roots[index]
            products, rows = sums[regression.block]
            effects = products[regression.response, regression.predictors] @ root
            total_squares = products[regression.response, regression.response]
            residual_squares = total_squares - effects @ effects
            if not residual_squares > ZERO_VARIANCE * max(total_squares, products[self.frame.k, self.frame.k]):
                raise ZeroVariance(index, root @ effects)
            fits.append((index, root, effects, residual_squares, rows))
        return fits

    def _roots(self, sums: dict[int, tuple[Floats, float]]) -> dict[int, Floats]:
        """An inverse root of each regression's predictor products. One triangular factor serves a whole block."""
        roots: dict[int, Floats] = {}
        for block, (products, _) in sums.items():
            members = [index for index in self.free if self.regressions[index].block == block]
            if not members:
                continue
            widest = self.regressions[members[-1]].predictors
            square = products[np.ix_(widest, widest)]
            try:
                triangle = np.linalg.cholesky(square)
                regular = bool((np.diag(triangle) ** 2 > 1e-9 * np.diag(square)).all())
            except np.linalg.LinAlgError:
                regular = False
            inverse = np.linalg.inv(triangle).T if regular else square
            for index in members:
                size = len(self.regressions[index].predictors)
                roots[index] = inverse[:size, :size] if regular else inverse_root(square[:size, :size])
        return roots

    def score(self, theta: Floats, statistics: Statistics) -> Floats:
        """(parameters,): the gradient of the observed-data log-likelihood, by Fisher's identity."""
        vectors, variances = self.contrasts(theta)
        sums, score = self.sums(statistics), []
        for index in self.free:
            products, rows = sums[self.regressions[index].block]
            with_residual = products @ vectors[index] / variances[index]
            score += [with_residual[self.regressions[index].predictors], [(with_residual @ vectors[index] - rows) / 2]]
        return joined(score)

    def whitening(self, theta: Floats, statistics: Statistics) -> tuple[Floats, Floats]:
        """Directions, as columns, in which the complete-data information is the identity; and the aliased ones."""
        sums, variances = self.sums(statistics), self.contrasts(theta)[1]
        roots, blocks, aliased = self._roots(sums), [], []
        for index in self.free:
            predictors = self.regressions[index].predictors
            products, rows = sums[self.regressions[index].block]
            blocks += [roots[index] * np.sqrt(variances[index]), np.sqrt([[2 / rows]])]
            spanned = roots[index].T @ products[np.ix_(predictors, predictors)]
            lost = (
                scipy.linalg.null_space(spanned) if len(spanned) < len(predictors) else np.zeros((len(predictors), 0))
            )
            aliased += [lost, np.zeros((1, 0))]
        return _block_diagonal(blocks), _block_diagonal(aliased)

    def distance(self, theta: Floats, other: Floats, statistics: Statistics) -> float:
        """The largest change of fitted values, in residual standard deviations, or of a log variance."""
        (vectors, variances), (moved, moved_variances) = self.contrasts(theta), self.contrasts(other)
        change, largest = moved - vectors, np.abs(np.log(moved_variances / variances)).max()
        for block, (products, rows) in self.sums(statistics).items():
            members = [index for index, regression in enumerate(self.regressions) if regression.block == block]
            squares = ((change[members] @ products) * change[members]).sum(axis=1) / (rows * variances[members])
            largest = max(largest, np.sqrt(np.abs(squares).max()))
        return float(largest)

    def penalty(self, theta: Floats, counts: Floats) -> float:
        """The terms of -2 log-likelihood that need no E-step: the log variances and the prior."""
        vectors, variances = self.contrasts(theta)
        prior = ((vectors @ self.prior) * vectors).sum(axis=1) / variances
        return float((counts @ self.active + self.ridge) @ np.log(variances) + prior[self.free].sum())

    def unscaling(self, regression: SequentialRegression) -> Floats:
        """R, (width, width), such that R @ a contrast gives it in the data's units, with 1 on the response."""
        frame = self.frame
        change = np.diag(frame.spread[regression.response] / frame.spread)
        change[frame.k] -= frame.centre * np.diag(change)
        return change

    def regression_of_cells(self) -> Ints:
        """(cells,): the regression that explains each cell. For a cell without one the answer is arbitrary."""
        frame = self.frame
        table = np.zeros(frame.modelled.shape, dtype=int)
        for index, regression in enumerate(self.regressions):
            table[self.active[:, index], regression.response] = index
        return table[frame.regime[frame.cell_row], frame.cell_variable]


def _block_diagonal(blocks: list[Floats]) -> Floats:
    """As scipy.linalg's, which takes longer to import than a fit of 10,000 rows takes to run."""
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    matrix = np.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        matrix[top:bottom, left:right] = block
    return matrix


def _sequence(frame: Frame) -> tuple[SequentialRegression, ...]:
    regressions = []
    for position, block in enumerate(frame.structure.blocks):
        predictors = [frame.index[name] for name in block.terms]
        for piece in block.members:
            response = frame.index[piece.label]
            regressions.append(SequentialRegression(position, response, np.array(predictors, dtype=np.int64)))
            predictors.append(response)
    return tuple(regressions)
