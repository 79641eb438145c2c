"""The normal model that stands in for the true one, in which each cell is a linear function of its latent variable."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries, reciprocal, row_sums, scaled, two_by_two, widened
from emdsl.numerics.bordered import Refactoriser


@dataclass(frozen=True)
class Sites:
    """For each cell, with x its latent variable less the prior mean, the factor that replaces its map and bounds:

        exp(shift * x - precision * x^2 / 2) * Normal(y; intercept + slope * x, noise)

    All arrays are (cells,).
    """

    precision: Floats
    shift: Floats
    intercept: Floats
    slope: Floats
    noise: Floats

    def towards(self, cells: Ints, proposed: Sites, share: float | Floats) -> Sites:
        """These sites, with those of `cells` moved part of the way to `proposed`."""
        moved = [getattr(self, field.name).copy() for field in fields(self)]
        for values, field in zip(moved, fields(self), strict=True):
            values[cells] += share * (getattr(proposed, field.name) - values[cells])
        return Sites(*moved)

    def take(self, cells: Ints) -> Sites:
        return Sites(*(getattr(self, field.name)[cells] for field in fields(self)))


class Linearised:
    """The posterior under the sites, given matrix @ y = target.

    With P the precision plus the sites', B = matrix diag(slope) and S = matrix diag(noise) matrix', it comes from the
    bordered matrix [[P, B'], [B, -S]], whose unknowns are x and a Lagrange multiplier for each row. `spread`, (cells,),
    is a rough standard deviation for the cells that have no precision.
    """

    def __init__(
        self, precision: Sparse, sites: Sites, matrix: Sparse, target: Floats, spread: Floats, factorise: Refactoriser
    ) -> None:
        self.sites, self.matrix, self.transposed = sites, matrix, matrix.T.tocsr()
        self.count, self.size = matrix.shape[1], precision.shape[0]
        effects, nodes = self.size - self.count, np.arange(self.count)
        precision = precision + from_entries(sites.precision, nodes, nodes, precision.shape)
        border = widened(scaled(matrix, columns=sites.slope), self.size)
        noise = scaled(matrix, columns=sites.noise) @ self.transposed

        diagonal = precision.diagonal()
        scale = np.where(diagonal > 0, reciprocal(np.sqrt(diagonal)), np.pad(spread, (0, effects), constant_values=1.0))
        row_variances = row_sums(border, scaled(border, columns=scale).data ** 2) + noise.diagonal()
        bordered = two_by_two(precision, border.T.tocsr(), border, -noise)
        self.factor = factorise(bordered, np.append(scale, reciprocal(np.sqrt(row_variances))), self.size)
        self.x, self.multipliers = self._solve(np.pad(sites.shift, (0, effects)), target - matrix @ sites.intercept)
        self.y = sites.intercept + self._data_change(self.x, self.multipliers)

    def _solve(self, gradient: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
        """x, and for each cell the sum of its rows' multipliers."""
        solution = self.factor.solve(np.concatenate([gradient, shortfall]))
        return solution[: self.size], self.transposed @ solution[self.size :]

    def _data_change(self, x: Floats, multipliers: Floats) -> Floats:
        return (self.sites.slope * x[: self.count].T - self.sites.noise * multipliers.T).T

    def respond(self, gradient: Floats | None = None, shortfall: Floats | None = None) -> tuple[Floats, Floats]:
        """How x and y move when `gradient` is added to that of the log prior, or `shortfall` to the target.

        Either may have a second axis, for several changes at once.
        """
        extra = next(given.shape[1:] for given in (gradient, shortfall) if given is not None)
        x, multipliers = self._solve(
            np.zeros((self.size, *extra)) if gradient is None else gradient,
            np.zeros((self.matrix.shape[0], *extra)) if shortfall is None else shortfall,
        )
        return x, self._data_change(x, multipliers)

    @cached_property
    def inverse_blocks(self) -> tuple[Floats, Floats, Floats]:
        """For each cell, the inverse's entries for (x, x), (x, its multipliers) and (its multipliers, the same)."""
        latent = sparse.eye_array(self.count, self.factor.size, format="csr")
        return self.factor.pair_forms(latent, widened(self.transposed, self.factor.size, self.size))

    @property
    def latent_variance(self) -> Floats:
        return np.maximum(self.inverse_blocks[0], 0.0)

    @cached_property
    def variance(self) -> Floats:
        """(cells,): of y."""
        (latent, mixed, multiplier), slope, noise = self.inverse_blocks, self.sites.slope, self.sites.noise
        return np.maximum(slope**2 * latent - 2 * slope * noise * mixed + noise * (1 + noise * multiplier), 0.0)

    def variances_of(self, functions: Sparse) -> Floats:
        """For linear functions of x, (functions, cells + effects). NaN for one that is not determined."""
        functions = widened(functions, self.factor.size)
        return np.where(self.factor.undetermined(functions), np.nan, np.maximum(self.factor.forms(functions), 0.0))
