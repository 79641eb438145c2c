"""Which code holds which, in a column that `total ... over` names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.compile.data import Data
from emdsl.notices import listing
from emdsl.numerics.arrays import Ints, Mask
from emdsl.syntax import nodes, suggest

NO_PARENT = -1
_RANGE = re.compile(r"([0-9]+)\s*[-–]\s*([0-9]+)")


@dataclass(frozen=True)
class Tree:
    """The nodes are the column's levels. Only the root, and levels that take no part, have no parent."""

    parent: Ints  # (levels,)
    root: int

    @cached_property
    def has_parts(self) -> Mask:
        """(levels,): whether a row with this code is a total."""
        found = np.bincount(self.parent[self.parent != NO_PARENT], minlength=len(self.parent)) > 0
        found[self.root] = True
        return found

    @cached_property
    def ancestors(self) -> Ints:
        """(depths, levels): the path from just below the root down to each code, padded with -1."""
        upwards = [np.where(self.parent != NO_PARENT, np.arange(len(self.parent)), NO_PARENT)]
        while (upwards[-1] != NO_PARENT).any():
            above = np.where(upwards[-1] != NO_PARENT, self.parent[upwards[-1]], NO_PARENT)
            upwards.append(np.where(above == self.root, NO_PARENT, above))
        chain = np.array(upwards)
        depth = (chain != NO_PARENT).sum(axis=0)
        steps_up = depth - 1 - np.arange(len(chain) - 1)[:, None]
        return np.take_along_axis(chain, steps_up.clip(-1), axis=0)  # the last link of the chain is all -1


def tree_of(total: nodes.Total, data: Data, rows: Ints) -> Tree:
    """The tree of the codes that these rows hold."""
    codes, levels = data.categories(total.over.name)
    root = _root(total, data, levels)
    present = np.setdiff1d(codes[rows], [root])
    parent = np.full(len(levels), NO_PARENT)
    if total.nesting == "prefix":
        parent[present] = _by_prefix(total, data, levels, present, root)
    elif total.nesting == "parent":
        parent = _by_parent(total, data, rows, root)
    else:
        parent[present] = root
    return Tree(parent, root)


def _root(total: nodes.Total, data: Data, levels: Sequence[str]) -> int:
    text = data.as_level(total.over.name, total.root.value)
    if text not in levels:
        shown = listing((f'"{level}"' for level in levels), len(levels))
        hint = suggest(text, levels[:1000]) or f"name the code of the rows that hold the total; it has {shown}"
        raise data.error(f'`{total.over.name}` is never "{text}"', total.root.span, hint)
    return levels.index(text)


def _ends(code: str) -> tuple[str, str]:
    """The first and last code that a range such as 31-33 covers. Any other code covers itself."""
    found = _RANGE.fullmatch(code)
    return (found[1], found[2]) if found and len(found[1]) == len(found[2]) and found[1] < found[2] else (code, code)


def _by_prefix(total: nodes.Total, data: Data, levels: Sequence[str], present: Ints, root: int) -> list[int]:
    """Each code's parent is the narrowest other code that covers it."""
    ends = {int(code): _ends(levels[code]) for code in present}
    single = {first: code for code, (first, last) in ends.items() if first == last}
    ranges: dict[int, list[int]] = {}  # by length, the narrowest first
    for code in sorted(ends.keys() - single.values(), key=lambda code: int(ends[code][1]) - int(ends[code][0])):
        for other in ranges.setdefault(len(ends[code][0]), []):
            if (ends[other][0] < ends[code][0] <= ends[other][1]) or (ends[other][0] <= ends[code][1] < ends[other][1]):
                message = f'`{total.over.name}` has both "{levels[other]}" and "{levels[code]}", which overlap'
                raise data.error(message, total.over.span, "leave one of them out with `keep`")
        ranges[len(ends[code][0])].append(code)

    def parent_of(code: int) -> int:
        first, last = ends[code]
        for length in range(len(first), 0, -1):
            low, high = first[:length], last[:length]
            if low == high and single.get(low, code) != code:
                return single[low]
            for other in ranges.get(length, ()) if low.isdigit() else ():
                if other != code and ends[other][0] <= low and high <= ends[other][1]:
                    return other
        return root

    return [parent_of(code) for code in ends]


def _by_parent(total: nodes.Total, data: Data, rows: Ints, root: int) -> Ints:
    """A code whose parent is empty lies directly under the root."""
    assert total.parent is not None
    over, column = total.over.name, total.parent
    (codes, levels), (named, names) = data.categories(over), data.categories(column.name)
    rows = rows[codes[rows] != root]
    code_of = {level: code for code, level in enumerate(levels)}
    stated = np.array([*(code_of.get(name, NO_PARENT) for name in names), root])[named[rows]]

    parent = np.full(len(levels), NO_PARENT)
    parent[codes[rows]] = root
    unknown = (stated == NO_PARENT) | ((stated != root) & (parent[stated] == NO_PARENT))
    if unknown.any():
        row = rows[np.argmax(unknown)]
        message = f'{data.row_name(row)}: its parent is "{names[named[row]]}", but no row has that `{over}`'
        raise data.error(message, column.span, "add a row for the parent, with an empty cell if its total is not known")
    parent[codes[rows]] = stated
    if (differs := parent[codes[rows]] != stated).any():
        at = np.argmax(differs)
        both = f'"{levels[stated[at]]}" here and "{levels[parent[codes[rows[at]]]]}" in a later row'
        raise data.error(f'{data.row_name(rows[at])}: the parent of "{levels[codes[rows[at]]]}" is {both}', column.span)

    above = np.where(parent == NO_PARENT, root, parent)
    for _ in range(len(levels).bit_length()):
        above = above[above]
    if (above != root).any():
        message = f'`{column.name}` makes "{levels[above[np.argmax(above != root)]]}" a part of itself'
        raise data.error(message, column.span, f'every chain of parents must end at "{levels[root]}"')
    return parent
