"""The cells of some rows as monotone maps of correlated standard normals, so that constraints can act on them."""

from __future__ import annotations

import numpy as np

from emdsl.families.latent.likelihood import Expectation
from emdsl.families.latent.marginals import Marginal
from emdsl.families.latent.prediction import Normals, Prediction
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, from_entries, joined, members


class Copula:
    """Arrays run over all the system's cells. One without a marginal here maps to itself.

    It meets the protocol `emdsl.conditioning.Transform`.
    """

    def __init__(self, size: int, marginals: list[Marginal]) -> None:
        self.marginals = [marginal.collapsed() for marginal in marginals]
        self.owner, self.place = np.full((2, size), -1)
        for at, marginal in enumerate(self.marginals):
            self.owner[marginal.cells], self.place[marginal.cells] = at, np.arange(len(marginal.cells))

    @property
    def curved(self) -> Mask:
        return self.owner >= 0

    def _each(self, cells: Ints) -> list[tuple[Ints, Marginal]]:
        groups = members(self.owner[cells] + 1, len(self.marginals) + 1)[1:]
        pairs = zip(groups, self.marginals, strict=True)
        return [(chosen, marginal.take(self.place[cells[chosen]])) for chosen, marginal in pairs if len(chosen)]

    def to_data(self, cells: Ints, latent: Floats) -> Floats:
        values = np.array(latent, dtype=float)
        for chosen, marginal in self._each(cells):
            values[..., chosen] = marginal.values_at(latent[..., chosen])
        return values

    def to_latent(self, cells: Ints, values: Floats, position: Floats | None = None) -> Floats:
        """`position`, (cells,) from 0 to 1, says where within a point mass a value lies."""
        latent = np.array(values, dtype=float)
        for chosen, marginal in self._each(cells):
            for index in np.ndindex(values.shape[:-1]):
                latent[(*index, chosen)] = marginal.normal_of(
                    values[index][chosen], 0.5 if position is None else position[chosen]
                )
        return latent


def correlation_matrix(
    prediction: Prediction, step: Expectation, normals: Normals, shares: Floats, cells: Mask, inverse: bool = False
) -> Sparse:
    """Among the chosen `cells`, (cells,), over each row's cases; the other cells have empty rows and columns.

    A cell is represented by its window's first normal variable, which for a point mass decides whether it applies.
    """
    model, cases = prediction.model, prediction.cases
    present = (prediction.cells >= 0) & cells[prediction.cells]
    windows = np.flatnonzero(present.any(axis=0))
    rows = np.flatnonzero(present.any(axis=1))
    likely = np.flatnonzero(np.isin(cases.row, rows) & (shares > 1e-6))
    variables = np.minimum(model.first[windows], model.size - 1)
    starts, weights = np.flatnonzero(np.diff(cases.row[likely], prepend=-1)), shares[likely]
    mean, spread = (values[likely[:, None], variables] for values in (normals.mean, normals.spread))
    mean = mean - np.repeat(np.add.reduceat(mean * weights[:, None], starts), np.diff([*starts, len(likely)]), axis=0)
    within = prediction.correlations(step, likely, variables) * spread[:, :, None] * spread[:, None]
    covariance = np.add.reduceat((within + mean[:, :, None] * mean[:, None]) * weights[:, None, None], starts)
    sd, here = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)), present[rows[:, None], windows]
    both, identity = here[:, :, None] & here[:, None], np.eye(len(windows))
    blocks = np.where(both, (1 - 1e-10) * covariance / sd[:, :, None] / sd[:, None] + 1e-10 * identity, identity)
    blocks = np.linalg.inv(blocks) if inverse else blocks
    row, one, other = np.nonzero(both)
    index = prediction.cells[rows[:, None], windows]
    return from_entries(joined([blocks[both]]), index[row, one], index[row, other], (len(cells), len(cells)))
