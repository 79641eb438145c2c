"""Choose the known cells that `validate` hides, in patterns like those of the table's own holes.

A cell's error depends on what is missing beside it: in its row, and in its group of a total. So a hidden row takes
the pattern of a real incomplete row, and a hidden group takes the patterns of a real incomplete group's rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from emdsl.commands.runs import Timeline, whole_groups
from emdsl.compile.conditions import holds
from emdsl.compile.data import Data
from emdsl.compile.names import names_in, sides
from emdsl.numerics.arrays import Ints, Mask, members
from emdsl.syntax import nodes, walk

SHARE_OF_COMPLETE = 0.75  # the most of the complete rows, or groups, that get holes; the fit needs the others
FEWEST_LEFT = 2  # known cells in each column


@dataclass(frozen=True)
class Holes:
    """Where a table's holes are, and which of its known cells may be hidden."""

    missing: Mask  # (rows, columns)
    may_hide: Mask  # (rows, columns)
    scored: Mask  # (columns,); the others are hidden only as part of a pattern
    groups: Ints | None = None  # (rows,): each row's group of a total, or -1
    timeline: Timeline | None = None
    constants: dict[int, Ints] = field(default_factory=dict)  # by column, (rows,): the groups that share one value

    @cached_property
    def donors(self) -> Ints:
        """The rows whose patterns are copied: those with a hole in a scored column."""
        return np.flatnonzero(self.missing[:, self.scored].any(axis=1))

    @cached_property
    def recipients(self) -> Mask:
        """The rows with a cell to score: (rows,)."""
        return np.asarray(self.may_hide[:, self.scored].any(axis=1))

    def scored_counts(self, hidden: Mask) -> Ints:
        return hidden[:, self.scored].sum(axis=1)


def choose_hidden(holes: Holes, share: float, generator: np.random.Generator) -> Mask:
    """The cells to hide in one round, (rows, columns): about `share` of those that may be scored."""
    if not len(holes.donors):
        hidden = _at_random(holes, share, generator)
    else:
        wanted = max(round(share * holes.scored_counts(holes.may_hide).sum()), 1)
        hidden = np.zeros_like(holes.missing)
        if holes.timeline is not None:
            hidden = holes.timeline.hide_runs(holes.missing, holes.may_hide, holes.scored, wanted, generator)
        if not hidden.any():
            hidden = hidden if holes.groups is None else _like_groups(holes, wanted, generator)
            hidden |= _like_rows(holes, wanted - holes.scored_counts(hidden).sum(), hidden, generator)
    for index, groups in holes.constants.items():
        if holes.scored[index]:
            hidden[:, index] = whole_groups(groups, holes.may_hide[:, index], share, generator)
    for column, known in zip(hidden.T, holes.may_hide.sum(axis=0), strict=True):
        if (excess := min(column.sum() + FEWEST_LEFT - known, column.sum())) > 0:
            column[generator.choice(np.flatnonzero(column), excess, replace=False)] = False
    return hidden


def _at_random(holes: Holes, share: float, generator: np.random.Generator) -> Mask:
    """For a table with no hole to copy."""
    hidden = np.zeros_like(holes.missing)
    for column in np.flatnonzero(holes.scored):
        rows = np.flatnonzero(holes.may_hide[:, column])
        hidden[generator.choice(rows, max(round(share * len(rows)), 1), replace=False), column] = True
    return hidden


def _like_groups(holes: Holes, wanted: int, generator: np.random.Generator) -> Mask:
    """Give complete groups the holes of incomplete ones, until `wanted` cells are hidden or such groups run short."""
    assert holes.groups is not None
    hidden, groups = np.zeros_like(holes.missing), holes.groups + 1
    is_donor = np.isin(np.arange(len(groups)), holes.donors)
    rows_of = members(groups)[1:]
    donors = [found for rows in rows_of if len(found := rows[is_donor[rows]])]
    complete = [rows[holes.recipients[rows]] for rows in rows_of if not is_donor[rows].any()]
    complete = [rows for rows in complete if len(rows)]
    donors.sort(key=len)
    sizes = np.array([len(rows) for rows in donors])
    for at in generator.permutation(len(complete))[: int(np.ceil(SHARE_OF_COMPLETE * len(complete)))]:
        if wanted <= 0:
            break
        if fitting := int(np.searchsorted(sizes, len(complete[at]), side="right")):
            donor = donors[generator.integers(fitting)]
            rows = generator.choice(complete[at], len(donor), replace=False)
            hidden[rows] = holes.missing[donor] & holes.may_hide[rows]
            wanted -= holes.scored_counts(hidden[rows]).sum()
    return hidden


def _like_rows(holes: Holes, wanted: int, taken: Mask, generator: np.random.Generator) -> Mask:
    """Give single rows the patterns of incomplete ones: complete rows first, then those with the fewest holes."""
    hidden = np.zeros_like(holes.missing)
    if wanted <= 0:
        return hidden
    rows = generator.permutation(np.flatnonzero(holes.recipients & ~taken.any(axis=1)))
    rank = holes.missing[rows].sum(axis=1)
    complete = np.flatnonzero(rank == 0)
    rank[complete[int(np.ceil(SHARE_OF_COMPLETE * len(complete))) :]] = holes.missing.shape[1] + 1
    if holes.groups is not None:
        # A lone hole in a complete group would be deduced, and one more would spoil a pattern that was just copied.
        rank += (holes.missing.shape[1] + 2) * ~np.isin(holes.groups[rows], np.append(holes.groups[holes.donors], -1))
    rows = rows[np.argsort(rank, kind="stable")]
    patterns = holes.missing[generator.choice(holes.donors, len(rows))] & holes.may_hide[rows]
    counts = holes.scored_counts(patterns)
    used = (counts > 0) & (np.cumsum(counts) - counts < wanted)
    hidden[rows[used]] = patterns[used]
    return hidden


def groups_of_totals(contenders: Sequence[Data], columns: Sequence[str]) -> Ints | None:
    """The finest groups by which any model adds up one of these columns of the table: (rows,), -1 outside them."""
    finest, most = None, 1
    for data in contenders:
        for constraint in data.model.constraints:
            totals = [node for side in sides(constraint) for node in walk(side) if isinstance(node, nodes.Aggregate)]
            if not any(data.table.resolve(use.name) in columns for use in names_in(*totals)):
                continue
            positions = np.flatnonzero(holds(constraint.where, data))
            codes, first = data.grouping([*data.model.split_by, *constraint.by], positions, "a `by` column")
            if len(first) > most:
                finest, most = np.full(data.table.n_rows, -1), len(first)
                finest[data.rows[positions]] = codes
    return finest
