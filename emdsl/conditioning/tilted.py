"""One cell's true map and bounds, times what the rest of the stand-in model says of it: its tilted distribution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from emdsl.conditioning.linearised import Linearised, Sites
from emdsl.numerics.arrays import Floats, Ints

NODES = 28
REACH = 6.0  # standard deviations that the nodes span on each side


@cache
def legendre(nodes: int) -> tuple[Floats, Floats]:
    """Nodes on (0, 1) and their log weights, (nodes, 1) each."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points[:, None] + 1) / 2, np.log(weights)[:, None]


@dataclass(frozen=True)
class Marginals:
    """Each cell's own distribution. Arrays end in (cells,)."""

    mean: Floats
    variance: Floats
    latent_variance: Floats
    latent_quantiles: Floats  # (probabilities, cells)


@dataclass(frozen=True)
class Cavity:
    """The posterior of (x, e) without the cell's own site, where e = y - slope * x. All arrays are (cells,).

    It is given by the gradient and negative Hessian of its log density at the posterior mean. These stay finite as the
    site's noise goes to 0, and it need not be a proper distribution.
    """

    x: Floats
    y: Floats
    slope: Floats
    gradient_x: Floats
    gradient_e: Floats
    hessian_xx: Floats
    hessian_xe: Floats
    hessian_ee: Floats

    @staticmethod
    def of(model: Linearised, cells: Ints) -> Cavity:
        sites, x = model.sites.take(cells), model.x[cells]
        latent, mixed, multiplier = (block[cells] for block in model.inverse_blocks)
        unexplained = 1 + sites.noise * multiplier
        determinant = np.maximum(latent * unexplained - sites.noise * mixed**2, 1e-12 * latent)
        return Cavity(
            x,
            model.y[cells],
            sites.slope,
            gradient_x=sites.precision * x - sites.shift,
            gradient_e=-model.multipliers[cells],
            hessian_xx=unexplained / determinant - sites.precision,
            hessian_xe=mixed / determinant,
            hessian_ee=np.maximum(mixed**2 - latent * multiplier, 0.0) / determinant,
        )

    def log_density(self, x: Floats, y: Floats) -> Floats:
        dx = x - self.x
        de = y - self.y - self.slope * dx
        along_x = self.gradient_x - self.hessian_xx / 2 * dx - self.hessian_xe * de
        return dx * along_x + de * (self.gradient_e - self.hessian_ee / 2 * de)

    def gradient(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Of the log density, by x and by y."""
        dx = x - self.x
        de = y - self.y - self.slope * dx
        by_y = self.gradient_e - self.hessian_xe * dx - self.hessian_ee * de
        return self.gradient_x - self.hessian_xx * dx - self.hessian_xe * de - self.slope * by_y, by_y


class Tilted:
    """By Gauss-Legendre quadrature between `low` and `high`. `to_data` maps x, (nodes, cells), to y."""

    def __init__(
        self, cavity: Cavity, low: Floats, high: Floats, to_data: Callable[[Floats], Floats], nodes: int = NODES
    ) -> None:
        points, log_weights = legendre(nodes)
        self.cavity, self.low, self.high = cavity, low, high
        self._x = x = low + (high - low) * points
        y = to_data(x)
        weights = cavity.log_density(x, y) + log_weights
        weights = np.exp(weights - weights.max(axis=0))
        self._weights = weights = weights / weights.sum(axis=0)
        self.x, self.y = np.einsum("kn,kn->n", weights, x), np.einsum("kn,kn->n", weights, y)
        dx, dy = x - self.x, y - self.y
        # A peak narrower than the nodes' spacing must not pass for a point.
        unresolved = ((high - low) / (4 * nodes)) ** 2
        self.latent_variance = np.maximum(np.einsum("kn,kn,kn->n", weights, dx, dx), unresolved)
        self.variance = np.einsum("kn,kn,kn->n", weights, dy, dy)
        local_slope = np.take_along_axis(np.gradient(y, points[:, 0], axis=0), weights.argmax(axis=0)[None], 0)[0]
        covariance = np.einsum("kn,kn,kn->n", weights, dx, dy)
        resolved = self.latent_variance > unresolved
        self.slope = np.where(resolved, covariance / self.latent_variance, local_slope / (high - low))

    def sites(self) -> Sites:
        """Those that give the stand-in these means and, as nearly as proper sites can, these covariances."""
        cavity, turn = self.cavity, self.slope - self.cavity.slope
        hessian_xe = cavity.hessian_xe + turn * cavity.hessian_ee
        hessian_xx = cavity.hessian_xx + turn * (cavity.hessian_xe + hessian_xe)
        residual = np.maximum(self.variance - self.slope**2 * self.latent_variance, 0.0)
        noise = residual / np.maximum(1 - residual * cavity.hessian_ee, 0.25)
        slope = np.maximum(self.slope + noise * hessian_xe, self.slope / 4)
        precision = np.maximum(1 / self.latent_variance - hessian_xx - noise * hessian_xe**2, 0.0)
        by_x, by_y = cavity.gradient(self.x, self.y)
        shift = precision * self.x - by_x - slope * by_y
        return Sites(precision, shift, self.y - slope * self.x - noise * by_y, slope, noise)

    def quantiles(self, probabilities: Floats) -> Floats:
        """Of x, (probabilities, cells). The weights add up to the distribution function halfway between nodes."""
        edges = np.vstack([self.low, (self._x[1:] + self._x[:-1]) / 2, self.high])
        return quantiles_from(edges, self._weights, probabilities)


def quantiles_from(edges: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """From bins, (bins + 1, cells), and their mass. Interpolated on the probit scale, where a normal is a line."""
    from scipy.special import ndtri

    shares = np.vstack([np.zeros(weights.shape[1]), np.cumsum(weights, axis=0)])
    found = []
    for probability in probabilities:
        above = np.clip((shares < probability).sum(axis=0), 1, len(shares) - 1)[None]
        (start, stop), (before, after) = (
            (np.take_along_axis(values, above - 1, 0)[0], np.take_along_axis(values, above, 0)[0])
            for values in (edges, shares)
        )
        inner = (before > 1e-12) & (after < 1 - 1e-12)
        before, after = (np.where(inner, ndtri(np.clip(end, 1e-12, 1 - 1e-12)), end) for end in (before, after))
        wanted = np.where(inner, ndtri(probability), probability)
        found.append(start + (stop - start) * (wanted - before) / np.maximum(after - before, 1e-300))
    return np.array(found).reshape(len(probabilities), weights.shape[1])
