"""The least and greatest value that linear constraints allow each cell.

Each is a linear programme. Most need not be solved: propagation gives an outer bound, and a feasible point that
reaches it settles the matter. The rest differ only in their objective, so the simplex method restarts from its basis.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from emdsl.errors import EstimationError
from emdsl.numerics.arrays import Floats, Ints, linked, members
from emdsl.numerics.raking import Polytope
from emdsl.presolve.linear import implied_ranges
from emdsl.presolve.sums import merge_cells
from emdsl.programmes import highs_model
from emdsl.settings import Clock

PROPAGATION_ROUNDS = 20
CELLS_AT_ONCE = 300  # small sets of linked cells share a programme, up to this size
PRIMAL_SIMPLEX = 4  # HiGHS's code. A change of objective leaves the last basis feasible


def exact_ranges(region: Polytope, clock: Clock) -> tuple[Floats, Floats]:
    """(cells,) each; infinite where there is no limit. The region must not be empty."""
    merged = merge_cells(region.matrix, region.row_lower, region.row_upper)
    matrix, offset = sparse.csr_array(region.matrix @ merged.matrix)[merged.rows], region.matrix @ merged.shift
    matrix.eliminate_zeros()
    row_lower, row_upper = ((ends - offset)[merged.rows] for ends in (region.row_lower, region.row_upper))
    lower, upper = merged.bounds(region.lower, region.upper)
    least, most = implied_ranges(Polytope(matrix, row_lower, row_upper, lower, upper), PROPAGATION_ROUNDS)
    for rows, cells in _batches(matrix):
        part = Polytope(matrix[rows][:, cells], row_lower[rows], row_upper[rows], lower[cells], upper[cells])
        least[cells], most[cells] = _Search(part, least[cells], most[cells], clock).run()
    return least[merged.group] + merged.shift, most[merged.group] + merged.shift


def _batches(matrix: sparse.csr_array) -> Iterator[tuple[Ints, Ints]]:
    """The rows and cells of each programme. Propagation alone is exact for cells that only one row links."""
    row_labels, cell_labels = linked(matrix)
    count = max(row_labels.max(initial=-1), cell_labels.max(initial=-1)) + 1
    searched = np.bincount(row_labels, minlength=count) > 1
    sizes = np.bincount(cell_labels, minlength=count) * searched
    batch = np.where(searched, np.unique(np.cumsum(sizes) // CELLS_AT_ONCE, return_inverse=True)[1] + 1, 0)
    batches = batch.max(initial=0) + 1
    found = zip(members(batch[row_labels], batches), members(batch[cell_labels], batches), strict=True)
    return (chosen for index, chosen in enumerate(found) if index and len(chosen[0]))


class _Search:
    """Arrays of shape (2, cells) hold the least value of x, and then the least value of -x."""

    def __init__(self, region: Polytope, least: Floats, most: Floats, clock: Clock) -> None:
        import highspy

        ends = np.concatenate([region.row_lower, region.row_upper, region.lower, region.upper])
        size = np.abs(ends[np.isfinite(ends)]).max(initial=0.0) or 1.0
        self.unit = 2.0 ** np.round(np.log2(size / np.clip(size, 1e3, 1e8)))  # HiGHS's tolerances are absolute
        sides = (side / self.unit for side in (region.row_lower, region.row_upper, region.lower, region.upper))
        self.size, self.clock, self.status = len(least), clock, highspy.HighsModelStatus
        self.ends = np.array([least, -most]) / self.unit
        self.pending = np.ones((2, self.size), dtype=bool)
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("presolve", "off")
        whole = np.zeros(self.size, dtype=bool)
        self.highs.passModel(highs_model(np.zeros(self.size), Polytope(region.matrix, *sides), whole))

    def run(self) -> tuple[Floats, Floats]:
        self._minimise(np.zeros(self.size))
        self.highs.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)
        generator = np.random.default_rng(0)
        for side, sign in enumerate((1.0, -1.0)):
            # Push many cells at once, for as long as that settles several.
            before = np.inf
            while (waiting := self.pending[side] & np.isfinite(self.ends[side])).sum() < before - 10:
                before = waiting.sum()
                self._minimise(sign * waiting * generator.random(self.size))
            for cell in np.flatnonzero(self.pending[side]):
                if self.pending[side, cell]:
                    self.ends[side, cell] = self._minimise(sign * (np.arange(self.size) == cell))
        return self.ends[0] * self.unit, -self.ends[1] * self.unit

    def _minimise(self, cost: Floats) -> float:
        """The minimum. Any outer bound that the solution reaches is settled along the way."""
        highs, known = self.highs, self.status
        highs.changeColsCost(self.size, np.arange(self.size, dtype=np.int32), cost)
        for _ in range(2):
            self.clock.remaining()
            highs.run()
            if (status := highs.getModelStatus()) in (known.kUnbounded, known.kUnboundedOrInfeasible):
                return -np.inf
            if status == known.kOptimal:
                x = np.array(highs.getSolution().col_value)
                self.pending &= np.array([x, -x]) - self.ends > 1e-9 + 1e-13 * np.abs(x)
                return float(cost @ x)
            highs.clearSolver()
        raise EstimationError(f"the search for the cells' ranges failed in HiGHS: {highs.modelStatusToString(status)}")
