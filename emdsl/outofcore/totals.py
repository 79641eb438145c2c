"""Group totals whose cells lie in many pieces."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from emdsl.compile.algebra import Algebra
from emdsl.compile.conditions import holds
from emdsl.compile.constraints import tolerance_for
from emdsl.compile.data import Data
from emdsl.compile.expressions import Evaluator, Slots
from emdsl.compile.names import names_in
from emdsl.errors import ConflictError, DataError, UsageError
from emdsl.ir.system import System
from emdsl.notices import Notice, count, listing, number
from emdsl.numerics.arrays import Floats, Sparse, entry_rows, from_entries, joined
from emdsl.presolve.linear import Equalities
from emdsl.syntax import Model, nodes, walk

Key = tuple[int, int, str]  # the line, the relation on it, and the group's name


def refusal(line: int, cause: str) -> UsageError:
    return UsageError(
        f"line {line}: this cannot be fitted piece by piece: {cause}. "
        "Without --scheduler the folder is read into memory"
    )


def total_sides(
    model: Model, constraint: nodes.Constraint, relation: nodes.Relation
) -> tuple[nodes.Aggregate, nodes.Expr]:
    """A total is a sum equal to a known value."""
    variables = {name.name for name in model.variables}
    for total, value in ((relation.left, relation.right), (relation.right, relation.left)):
        known = not any(isinstance(node, nodes.Aggregate | nodes.CellRef) for node in walk(value))
        if isinstance(total, nodes.Aggregate) and total.function == "sum" and relation.operator == "=" and known:
            cells = any(isinstance(use, nodes.CellRef) for use in names_in(total))
            if constraint.within is None and not cells and not variables & {use.name for use in names_in(value)}:
                return total, value
    raise refusal(constraint.span.line, "only constraints of the form `sum(...) = known value` add up over pieces")


@dataclass(frozen=True)
class Share:
    """One piece's part of some totals."""

    keys: list[Key]
    matrix: Sparse  # over the piece's cells
    known: Floats
    size: Floats
    target: Floats  # NaN where this piece does not show it


def shares(model: Model, data: Data, system: System) -> Iterator[Share]:
    evaluator = Evaluator(data, system.columns, Algebra(system.cells.link, np.zeros(len(system.cells))))
    for constraint in model.constraints:
        rows, by = np.flatnonzero(holds(constraint.where, data)), tuple(name.name for name in constraint.by)
        groups, first = data.grouping(constraint.by, rows, "a `by` column")
        slots, line = Slots(rows, first, groups, by), constraint.span.line
        for position, relation in enumerate(constraint.relations if len(rows) else ()):
            total, value = (evaluator.evaluate(side, slots) for side in total_sides(model, constraint, relation))
            function = total.function(len(evaluator.algebra.links))
            if function.products or system.cells.link[function.linear.indices].any():
                raise refusal(line, "the total is not linear in the cells as the equations see them")
            keys = [(line, position, data.group_name(by, at)) for at in first]
            yield Share(keys, function.linear, total.known, total.size, np.where(value.absent, np.nan, value.known))


Tally = dict[Key, tuple[float, float, float, int]]  # the known sum, its size, the target, and the cells in it


def tally(found: Iterator[Share]) -> Tally:
    return {
        key: entry
        for share in found
        for key, entry in zip(
            share.keys,
            zip(share.known, share.size, share.target, np.diff(share.matrix.indptr), strict=True),
            strict=True,
        )
    }


def add_tallies(whole: Tally, more: Tally) -> Tally:
    for key, (known, size, target, cells) in more.items():
        before = whole.get(key, (0.0, 0.0, np.nan, 0))
        if abs(before[2] - target) > 0:
            raise DataError(
                f"{_place(key)}: the total varies within its group: it is {number(before[2])} and {number(target)}"
            )
        whole[key] = (before[0] + known, before[1] + size, np.fmax(before[2], target), before[3] + cells)
    return whole


def _place(key: Key) -> str:
    return ", ".join(filter(None, [f"line {key[0]}", key[2]]))


@dataclass(frozen=True)
class Totals:
    """Those with missing cells: matrix @ cells = target, where each piece supplies its columns of the matrix."""

    index: Mapping[Key, int]
    target: Floats
    tolerance: Floats

    @staticmethod
    def of(whole: Tally) -> tuple[Totals, list[Notice]]:
        open_keys = [key for key, (_, _, target, cells) in whole.items() if cells and not np.isnan(target)]
        known, size, target, _ = np.array([whole[key] for key in open_keys]).reshape(-1, 4).T
        broken = [
            f"{_place(key)} ({number(known)} against {number(target)})"
            for key, (known, size, target, cells) in whole.items()
            if not cells and abs(known - target) > tolerance_for(np.array(size))
        ]
        message = f"observed values alone break the totals of {count(len(broken), 'group')}: {listing(broken, most=3)}"
        totals = Totals({key: at for at, key in enumerate(open_keys)}, target - known, tolerance_for(size))
        return totals, [Notice("observed_violation", message)] if broken else []

    def matrix(self, model: Model, data: Data, system: System) -> Sparse:
        values, rows, columns = [], [], []
        for share in shares(model, data, system) if self.index else ():
            place = np.array([self.index.get(key, -1) for key in share.keys])[entry_rows(share.matrix)]
            values.append(share.matrix.data[place >= 0])
            rows.append(place[place >= 0])
            columns.append(share.matrix.indices[place >= 0])
        return from_entries(
            joined(values), joined(rows, int), joined(columns, int), (len(self.index), len(system.cells))
        )

    def independent(self, overlaps: Sparse, name: str) -> Totals:
        """Without those that follow from others. `overlaps` is the whole matrix times its transpose."""
        equalities = Equalities(sparse.csr_array(overlaps), self.target)
        miss = np.abs(overlaps @ equalities.point - self.target)
        if (miss > self.tolerance.sum() + 1e-12 * np.abs(self.target).sum()).any():
            lines = tuple(dict.fromkeys(key[0] for key in self.index))
            place = _place(list(self.index)[int(np.argmax(miss))])
            message = f"{name}: the constraints conflict: {place}: the other totals are {number(miss.max(), 6)} off"
            raise ConflictError(message, lines)
        keys, kept = list(self.index), equalities.independent
        return Totals({keys[at]: place for place, at in enumerate(kept)}, self.target[kept], self.tolerance[kept])
