"""The normal variables behind the cells, and the maps between the two scales."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from emdsl.ir.transforms import FUNCTIONS, LINKS, to_data, to_working
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse


@dataclass(frozen=True)
class LatentNormal:
    """The cells come first, then any shared effects. A cell with no equation has a zero row of `precision`."""

    mean: Floats  # (cells + effects,)
    precision: Sparse  # (cells + effects, cells + effects)


class Transform(Protocol):
    """A non-decreasing map for each cell. `cells` says which, and the numbers' last axis runs over them."""

    @property
    def curved(self) -> Mask:
        """(all cells,): False where the map is the identity."""

    def to_data(self, cells: Ints, latent: Floats) -> Floats: ...

    def to_latent(self, cells: Ints, values: Floats) -> Floats:
        """A latent value that gives each value; infinite at the ends of the range."""


@dataclass(frozen=True)
class Links:
    """The inverses of the transforms that the equations name."""

    link: Ints

    @property
    def curved(self) -> Mask:
        return self.link > 0

    def to_data(self, cells: Ints, latent: Floats) -> Floats:
        links = self.link[cells]
        if len(links) and links.min() == links.max():  # the usual case, which needs no masks
            inverse = FUNCTIONS[FUNCTIONS[LINKS[links[0]]].inverse]
            with np.errstate(over="ignore"):
                return inverse.value(latent if np.isinf(inverse.domain[0]) else np.maximum(latent, inverse.domain[0]))
        return to_data(links, latent)

    def to_latent(self, cells: Ints, values: Floats) -> Floats:
        return to_working(self.link[cells], values)
