"""Tables that hold their own totals: `key`, and the constraints and finest rows that `total ... over` gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from emdsl.compile.conditions import holds
from emdsl.compile.constraints import ConstraintBuilder, tolerance_for
from emdsl.compile.data import Data
from emdsl.compile.expressions import Slots
from emdsl.compile.nesting import NO_PARENT, Tree, tree_of
from emdsl.ir.system import Origin, Statement
from emdsl.notices import Notice, count, listing, number
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.syntax import nodes


@dataclass(frozen=True)
class Layout:
    """One `total` statement on one table. Rows are positions in the data."""

    statement: nodes.Total
    tree: Tree
    totals: Ints  # the rows that hold a total, ascending
    parts: Ints  # the rows that count towards one
    owners: Ints  # (parts,): into `totals`


def layouts_of(data: Data) -> list[Layout]:
    """Check the key, and find each statement's totals and their parts."""
    model = data.model
    key = model.key or tuple({total.over.name: total.over for total in model.totals}.values())
    if key:
        _check_key(data, key)
    return [_layout(total, data, key) for total in model.totals]


def finest_rows(data: Data, layouts: Sequence[Layout]) -> Mask | None:
    """The rows that hold no total, to which the equations apply. None where the model has no `total`."""
    if not layouts:
        return None
    finest = np.ones(len(data), dtype=bool)
    for layout in layouts:
        finest[layout.totals] = False
    return finest


def finest_in_table(data: Data) -> Mask:
    """The same for a whole table, over all its `split by` groups. Rows outside `keep` are not among them."""
    finest = np.zeros(len(data), dtype=bool)
    for group in data.split():
        own = finest_rows(group, layouts_of(group))
        finest[group.rows] = True if own is None else own
    return finest


def _check_key(data: Data, key: Sequence[nodes.Name]) -> None:
    groups, first = data.grouping(key, None, "a `key` column")
    if len(first) == len(data):
        return
    repeats = np.flatnonzero(first[groups] != data.positions)
    one, other = first[groups[repeats[0]]], repeats[0]
    names = [name.name for name in key]
    message = f"rows {data.rows[one] + 1} and {data.rows[other] + 1} both have {data.group_name(names, other)}"
    message += f", and {count(len(repeats) - 1, 'more row')} repeat a key" if len(repeats) > 2 else ""
    telling = [name for name in data.table.names if name not in (*names, *data.variables)]
    telling = [name for name in telling if len(set(data.table.texts(name, data.rows[[one, other]]))) > 1]
    hint = "list in `key` the columns that identify a row, or choose among the rows with `keep`"
    if telling:
        hint += f"; these two differ in {listing((f'`{name}`' for name in telling), most=3)}"
    raise data.error(message, key[0].span, hint)


def _layout(total: nodes.Total, data: Data, key: Sequence[nodes.Name]) -> Layout:
    """`where` chooses the parts. The root's row need not meet it, so long as one of its parts does."""
    chosen = holds(total.where, data)
    tree = tree_of(total, data, np.flatnonzero(chosen))
    codes = data.categories(total.over.name)[0]
    rest, _ = data.grouping([name for name in key if name.name != total.over.name], None, "a `key` column")
    chosen = chosen | ((codes == tree.root) & np.isin(rest, rest[chosen]))
    totals = np.flatnonzero(chosen & tree.has_parts[codes])
    places = rest[totals] * len(tree.parent) + codes[totals]
    order = np.argsort(places)
    places = np.append(places[order], np.iinfo(np.int64).max)

    # A subtotal that has no row was not published, so its parts count towards the next total above it.
    owner = np.full(len(data), -1)
    waiting = np.flatnonzero(chosen & (codes != tree.root))
    above = tree.parent[codes[waiting]]
    while len(waiting):
        wanted = rest[waiting] * len(tree.parent) + above
        at = np.searchsorted(places, wanted)
        found = places[at] == wanted
        owner[waiting[found]] = order[at[found]]
        goes_on = ~found & (tree.parent[above] != NO_PARENT)
        waiting, above = waiting[goes_on], tree.parent[above[goes_on]]
    parts = np.flatnonzero(owner >= 0)
    return Layout(total, tree, totals, parts, owner[parts])


def add_totals(builder: ConstraintBuilder, layout: Layout) -> None:
    """For each column and total row: parts = total, or parts - total = 0 where the total is missing too."""
    total, data = layout.statement, builder.data
    statement = Statement(total.span.line, total.text)
    if not len(layout.totals):
        if not data.group:
            message = f'line {statement.line}: no row that takes part has `{total.over.name}` "{total.root.value}"'
            builder.notices.append(Notice("no_rows", message))
        return
    slots = Slots.each(layout.totals)
    slack = builder.within(total.within, slots)
    missed: list[tuple[str, Ints, Floats, Floats]] = []
    for column in total.columns:
        whole = builder.evaluator.evaluate(column, slots)
        parts = builder.evaluator.evaluate(column, Slots.each(layout.parts)).summed(layout.owners, len(layout.totals))
        values = parts.plus(replace(whole.times(-1), known=np.zeros(len(layout.totals))))
        origin = Origin(statement, "row")
        published = whole.term_counts() == 0
        lower, upper = whole.known - slack, whole.known + slack
        kept = builder.add_rows(replace(origin, is_sum=True), values, lower, upper, layout.totals, published)
        builder.add_rows(origin, values, lower, upper, layout.totals, ~published)
        off = published & ~kept & (np.abs(parts.known - whole.known) > slack + tolerance_for(values.size))
        missed.append((column.name, layout.totals[off], whole.known[off], parts.known[off]))

    if amount := sum(len(rows) for _, rows, _, _ in missed):
        cases = (
            f"{data.row_name(row)} has {name} {number(published)} and its parts add up to {number(added)}"
            for name, *found in missed
            for row, published, added in zip(*found, strict=True)
        )
        message = f"line {statement.line}: the published parts miss {count(amount, 'published total')}: "
        builder.notices.append(Notice("observed_violation", message + listing(cases, amount, most=3)))
