"""Tables that hold their own totals: `key`, and the constraints and finest rows that `total ... over` gives."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from emdsl.compile.conditions import holds
from emdsl.compile.constraints import ConstraintBuilder, tolerance_for
from emdsl.compile.data import Data
from emdsl.compile.expressions import Slots
from emdsl.compile.nesting import NO_PARENT, Tree, tree_of
from emdsl.ir.dependence import RandomEffect
from emdsl.ir.system import Equation, Origin, Statement
from emdsl.notices import Notice, count, listing, number
from emdsl.numerics.arrays import Floats, Ints, Mask, entry_rows, from_entries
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
        in_group = finest_rows(group, layouts_of(group))
        finest[group.rows] = True if in_group is None else in_group
    return finest


def under_totals(equation: Equation, data: Data, layouts: Sequence[Layout]) -> Equation:
    """The equation with an effect for each depth of a nested code, and with the power of its weights left free."""
    trees = {layout.statement.over.name: layout.tree for layout in reversed(layouts) if len(layout.tree.ancestors) > 1}
    effects = [found for effect in equation.random_effects for found in _by_depth(effect, data, trees)]
    free = equation.weights is not None and bool(effects or equation.series)
    return replace(equation, random_effects=tuple(effects), free_weight_power=free, under_totals=True)


def _by_depth(effect: RandomEffect, data: Data, trees: Mapping[str, Tree]) -> Iterator[RandomEffect]:
    """A row gets the effect of its ancestor at each depth, and none at the depths below its own."""
    names = [effect.group] if effect.group in data.factors else effect.group.split(":")
    if effect.times is not None or effect.incidence.shape[0] != len(data) or trees.keys().isdisjoint(names):
        yield effect
        return
    rows = entry_rows(effect.incidence)
    choices = []  # for each grouping column, its name and each row's level, at each depth
    for name in names:
        codes = data.categories(name)[0][rows]
        paths = trees[name].ancestors[:, codes] if name in trees else ()
        choices.append([(f"{name} (depth {at})", path) for at, path in enumerate(paths, 1)] or [(name, codes)])
    for chosen in product(*choices):
        keys = np.column_stack([codes for _, codes in chosen])
        if (present := (keys != NO_PARENT).all(axis=1)).any():
            distinct, level = np.unique(keys[present], axis=0, return_inverse=True)
            spelled = [np.array(data.categories(name)[1])[codes] for name, codes in zip(names, distinct.T, strict=True)]
            yield replace(
                effect,
                group=":".join(name for name, _ in chosen),
                levels=tuple(map(":".join, zip(*spelled, strict=True))),
                incidence=from_entries(np.ones(level.size), rows[present], level.ravel(), (len(data), len(distinct))),
            )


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
        origin = Origin(statement, "row", column=f"column {column.name}" if len(total.columns) > 1 else "")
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
