"""Rules that are not plain constraints, because what they demand depends on cells that are themselves missing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from emdsl.ir.functions import stack
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse

if TYPE_CHECKING:
    from emdsl.ir.system import Constraints, Origin

ALWAYS = -1  # in place of a condition, or of an either-or rule


@dataclass(frozen=True)
class States:
    """A column's values, cut into the intervals that conditions tell apart. Each level is one such interval."""

    lower: Floats  # (states,), ascending
    upper: Floats

    def of(self, values: Floats) -> Ints:
        """The state of each value; any state for NaN."""
        return np.clip(np.searchsorted(self.lower, values, side="right") - 1, 0, len(self.lower) - 1)


@dataclass(frozen=True)
class Condition:
    """A `where` that missing cells leave undecided in some rows."""

    columns: tuple[str, ...]
    known: Mask  # (rows,): true whatever is filled in
    undecided: Ints  # the positions where it depends on what is filled in, ascending
    truth: Mask  # (undecided, states of the first column, states of the second, ...)
    line: int


@dataclass(frozen=True)
class Guarded:
    """Constraint rows, each within one row of the table, that need not hold always. A row may have no cell in it."""

    rows: Constraints
    condition: Ints  # (constraint rows,): the row counts only where this condition is true; or ALWAYS
    choice: Ints  # the either-or rule and table row that it belongs to, numbered together; or ALWAYS
    alternative: Ints  # within that choice. All the rows of at least one alternative must hold

    def take(self, rows: Ints) -> Guarded:
        return Guarded(self.rows.take(rows), self.condition[rows], self.choice[rows], self.alternative[rows])


@dataclass(frozen=True)
class CategoryTotals:
    """lower <= weights @ truth <= upper, where each entry of `truth` is a condition in one undecided row, as 0 or 1."""

    weights: Sparse  # (totals, entries)
    condition: Ints  # (entries,)
    position: Ints  # (entries,)
    lower: Floats  # (totals,), less what the decided rows give
    upper: Floats
    origin: Ints  # (totals,): into `origins`
    place: Ints  # (totals,): the first position of the group
    names: tuple[str, ...]  # (totals,): the line and group, for messages
    origins: tuple[Origin, ...]


@dataclass(frozen=True)
class Rules:
    states: Mapping[str, States]
    conditions: tuple[Condition, ...]
    guarded: Guarded | None = None
    totals: CategoryTotals | None = None
    # Conditions, each with the log of the factor, (rows,), by which the data raise the odds that it is true.
    evidence: tuple[tuple[int, Floats], ...] = ()

    def features(self) -> dict[str, int]:
        """The first line that uses each."""
        found = {"undecided condition": self.conditions[0].line} if self.conditions else {}
        if self.guarded is not None and (chosen := self.guarded.choice != ALWAYS).any():
            found["either-or"] = int(self.guarded.rows.lines[chosen].min())
        if self.totals is not None:
            found["category total"] = self.totals.origins[0].statement.line
        return found

    def holds(self, index: int, positions: Ints, values: Mapping[str, Floats]) -> Mask:
        """Whether a condition is true at these positions, if its columns have these values, (positions,) each."""
        condition = self.conditions[index]
        at = np.minimum(np.searchsorted(condition.undecided, positions), len(condition.undecided) - 1)
        truth = condition.truth[(at, *(self.states[name].of(values[name]) for name in condition.columns))]
        return np.where(condition.undecided[at] == positions, truth, condition.known[positions])

    def each_holds(self, conditions: Ints, positions: Ints, values: Mapping[str, Floats]) -> Mask:
        """As `holds`, with a condition for each position. ALWAYS is true."""
        found = np.ones(len(positions), dtype=bool)
        for index in np.unique(conditions[conditions != ALWAYS]):
            chosen = conditions == index
            found[chosen] = self.holds(index, positions[chosen], {name: values[name][chosen] for name in values})
        return found

    def restrict(self, keep: Ints, values: Floats) -> Rules:
        """With only the cells `keep` unknown, and the others set to `values`."""
        if self.guarded is None:
            return self
        rows = replace(self.guarded.rows, function=self.guarded.rows.function.restrict(keep, values))
        return replace(self, guarded=replace(self.guarded, rows=rows))


def with_rows(constraints: Constraints, more: Constraints) -> Constraints:
    """Both sets of rows, over the same cells."""
    names = ("lower", "upper", "tolerance", "place")
    return replace(
        constraints,
        function=stack([constraints.function, more.function], constraints.function.linear.shape[1]),
        origin=np.append(constraints.origin, more.origin + len(constraints.origins)),
        origins=(*constraints.origins, *more.origins),
        **{name: np.append(getattr(constraints, name), getattr(more, name)) for name in names},
    )
