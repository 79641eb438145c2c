"""What a family is given of a table that is never in memory at once, and what it gives back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from emdsl.compile.data import Data
from emdsl.errors import UsageError
from emdsl.inference.estimates import CellEstimates
from emdsl.ir.system import System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Sparse
from emdsl.outofcore.pieces import Passes, Piece
from emdsl.outofcore.survey import Survey
from emdsl.outofcore.totals import Totals, refusal
from emdsl.output.result import Part
from emdsl.syntax import Model

REASON = "the table is fitted piece by piece, from sums"


@dataclass(frozen=True)
class PartitionedTable:
    model: Model
    family: str
    skeleton: System  # of a few rows that show every level and every kind of hole
    survey: Survey
    totals: Totals
    passes: Passes  # adds up any function of the partitions

    def refusal(self, cause: str) -> UsageError:
        return refusal(self.skeleton.equations[-1].line, cause)


class PartitionedFit(Protocol):
    @property
    def parts(self) -> Sequence[Part]: ...

    @property
    def notices(self) -> Sequence[Notice]: ...

    def cells(self, piece: Piece) -> tuple[Data, System, CellEstimates, Sparse]:
        """One partition, its estimates, and its columns of the totals' matrix."""
