"""The imputed cells of a result, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from emdsl.numerics.arrays import Floats, Ints, Mask

FLAGS = ("at_bound", "deduced", "undetermined", "extrapolated", "skipped")


@dataclass(frozen=True)
class CellTable:
    """Sorted by variable, then row. Bit i of `flags` is FLAGS[i]."""

    variable: Ints
    row: Ints
    value: Floats
    se: Floats
    lower: Floats
    upper: Floats
    flags: Ints

    def __len__(self) -> int:
        return len(self.row)

    def has(self, flag: str) -> Mask:
        return self.flags & (1 << FLAGS.index(flag)) > 0

    def take(self, index: Ints | Mask) -> CellTable:
        return CellTable(*(getattr(self, field.name)[index] for field in fields(self)))

    def by_column(self, variables: Sequence[str]) -> dict[str, tuple[Ints, Floats]]:
        ends = np.searchsorted(self.variable, np.arange(len(variables) + 1))
        return {
            name: (self.row[start:stop], self.value[start:stop])
            for name, start, stop in zip(variables, ends, ends[1:], strict=False)
        }

    @staticmethod
    def joined(tables: Sequence[CellTable]) -> CellTable:
        if len(tables) == 1:
            return tables[0]
        whole = CellTable(*(np.concatenate([getattr(t, field.name) for t in tables]) for field in fields(CellTable)))
        return whole.take(np.lexsort((whole.row, whole.variable)))


def flag_names(bits: int) -> list[str]:
    return [name for position, name in enumerate(FLAGS) if bits >> position & 1]


def observed_range(values: Floats) -> tuple[float, float]:
    """NaN where nothing is observed."""
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
