"""What the constraints alone disclose about each imputed cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from emdsl.notices import count
from emdsl.numerics.arrays import Floats

NARROW = 0.1  # a cell is disclosed narrowly if its range lies within this share of its midpoint


@dataclass(frozen=True)
class Ranges:
    """Both are (cells,), in the order of the result's cells. An end that does not exist is infinite."""

    least: Floats
    greatest: Floats

    def counts(self) -> dict[str, int]:
        """Every cell is in one of the four classes."""
        width = self.greatest - self.least
        bounded = np.isfinite(width)
        size = np.abs(np.where(bounded, self.least, 0.0) + np.where(bounded, self.greatest, 0.0))
        exact, narrow = width <= np.minimum(1e-12 * size, 0.1), width <= NARROW * size
        classes = {"exact": exact, "narrow": narrow & ~exact, "wide": bounded & ~narrow, "unbounded": ~bounded}
        return {name: int(cells.sum()) for name, cells in classes.items()}

    def sentence(self) -> str:
        found = self.counts()
        return (
            f"the constraints alone disclose {count(found['exact'], 'cell')} exactly and {found['narrow']:,} to within "
            f"{NARROW:.0%}; {found['wide']:,} have a wider range, and {found['unbounded']:,} are unbounded"
        )
