"""Totals in a long table, where one code of a key column holds the sum over its other codes.

Publishers often print 0 for a suppressed cell, beside a flag. The totals show when they have: the parts fall short
wherever one is flagged, and nowhere else.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from emdsl.notices import listing
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.starter.columns import Profile
from emdsl.starter.keys import completing_key, grouping_columns, groups_of
from emdsl.starter.lines import Rule, Speller, joined, literal, named, quoted
from emdsl.starter.totals import RowTotals, amounts, rounding_unit
from emdsl.syntax import quote_name

FEWEST_EXACT = 5
MOST_AMOUNTS, MOST_ROOTS = 30, 3
MOST_HOLES = 50_000  # under totals; further columns are left for the user to add


@dataclass(frozen=True)
class Flag:
    """A level of a mostly blank column, beside which some columns are always 0."""

    column: str
    condition: str
    rows: Mask
    names: tuple[str, ...]


@dataclass(frozen=True)
class Breakdown:
    over: Profile
    root: int
    owner: Ints  # (rows,): the row that each counts towards, or -1
    nested: bool = False
    set_aside: tuple[int, ...] = ()  # codes that count the same things a second time


def find_flags(profiles: Sequence[Profile]) -> list[Flag]:
    numbers, flags = [profile for profile in profiles if profile.kind == "number" and len(profile.distinct) > 10], []
    for flag in profiles:
        if flag.kind != "category" or not flag.hole_count or len(flag.levels) > 4 or max(map(len, flag.levels)) > 3:
            continue
        for code in range(len(flag.distinct)):
            rows = flag.codes == code
            zero = [profile for profile in numbers if (profile.values[rows] == 0).all()]
            zero = [profile for profile in zero if np.mean(profile.values[flag.holes] == 0) < 0.5]
            # Where everything is 0, the flag marks a true zero.
            is_occupied = any(np.mean(profile.values[rows] > 0) > 0.9 for profile in amounts(numbers))
            if rows.sum() >= 3 and zero and is_occupied:
                condition = f"{quote_name(flag.name)} == {flag.spelled(code)}"
                flags.append(Flag(flag.name, condition, rows, tuple(profile.name for profile in zero)))
    return flags


def long_totals(profiles: Sequence[Profile], flags: Sequence[Flag], speller: Speller) -> RowTotals | None:
    flag_of = {name: flag for flag in flags[::-1] for name in flag.names}
    incomplete = [profile for profile in amounts(profiles) if profile.hole_count or profile.name in flag_of]
    if not incomplete:
        return None
    rows = len(incomplete[0].values)
    choices = [profile for profile in grouping_columns(profiles) if profile.name not in flag_of]
    choices = [profile for profile in choices if profile.kind != "number" or len(profile.distinct) <= 100]
    if not (key := completing_key([], choices, rows, most=5)) or len(key) < 2:
        return None
    values = {
        profile.name: np.where(flag_of[profile.name].rows, np.nan, profile.values)
        if profile.name in flag_of
        else profile.values
        for profile in incomplete[:MOST_AMOUNTS]
    }
    breakdowns: list[Breakdown] = []
    slacks: list[dict[str, tuple[float, int]]] = []
    for over in (profile for profile in key if profile.kind != "date" and len(profile.distinct) > 2):
        rest = groups_of([profile for profile in key if profile is not over], rows)
        for breakdown in _breakdowns(over, rest, np.nan_to_num(next(iter(values.values())))):
            if fits := {name: fit for name, cells in values.items() if (fit := _adds_up(cells, breakdown.owner))}:
                breakdowns.append(breakdown)
                slacks.append(fits)
                break
    names = [name for name in values if slacks and all(name in fits for fits in slacks)]
    if not names:
        return None
    holes = np.cumsum([np.isnan(values[name]).sum() for name in names])
    names, later = names[: (taken := max(int((holes <= MOST_HOLES).sum()), 1))], names[taken:]
    hidden = {name: flag_of[name].rows for name in names if name in flag_of}
    rules = [
        Rule(
            f"missing {speller.listed(flagged)} where {flag.condition}",
            f"{named(flagged)}: the 0 in all {int(flag.rows.sum()):,} rows where {flag.condition} is read as "
            "suppressed and replaced, since only the totals with such a part fail to add up.",
            doubtful=True,
        )
        for flag in flags
        if (flagged := [name for name in hidden if flag_of[name] is flag])
    ]
    if later:
        evidence = f"{named(later, 8)} add up too, but are not filled: each takes as long as {named(names)} does."
        rules.append(Rule("", f"{evidence} To fill one, put its name in place of that.", doubtful=True))
    kept, finest = np.ones(rows, dtype=bool), np.ones(rows, dtype=bool)
    has_hole = np.any([np.isnan(cells) for cells in values.values()], axis=0)
    for profile in (profile for profile in key if all(profile is not one.over for one in breakdowns)):
        # A part with nothing to fill may be too small for its own fit.
        if profile.kind != "date" and len(idle := np.setdiff1d(profile.codes, profile.codes[has_hole])):
            text = f"keep {quote_name(profile.name)} not in ({joined([profile.spelled(code) for code in idle])})"
            rules.append(Rule(text, "These have no hole in a column that adds up, and no total links them to one."))
            kept &= ~np.isin(profile.codes, idle)
    for breakdown, fits in zip(breakdowns, slacks, strict=True):
        rules += _statements(breakdown, kept, names, [fits[name] for name in names], speller)
        kept &= ~np.isin(breakdown.over.codes, breakdown.set_aside)
        finest &= breakdown.over.codes != breakdown.root
        finest[breakdown.owner[breakdown.owner >= 0]] = False
    summed, nested = [breakdown.over for breakdown in breakdowns], any(breakdown.nested for breakdown in breakdowns)
    return RowTotals(key, summed, names, rules, finest & kept, kept, hidden, nested)


def _statements(
    breakdown: Breakdown, kept: Mask, names: Sequence[str], fits: Sequence[tuple[float, int]], speller: Speller
) -> Iterator[Rule]:
    over, slack = breakdown.over, max(slack for slack, _ in fits)
    if breakdown.set_aside:
        codes = [over.spelled(code) for code in breakdown.set_aside]
        evidence = f"The codes {listing(codes, most=3)} count the same things again. Their rows stay as they are."
        yield Rule(f"keep {quote_name(over.name)} not in ({joined(codes)})", evidence, doubtful=True)
    text = f"total {speller.listed(names)} over {quote_name(over.name)} = {quoted(over.text_of(breakdown.root))}"
    text += " by prefix" * breakdown.nested + (f" within {literal(slack)}" if slack else "")
    if not np.isin(np.flatnonzero(kept & (over.codes == breakdown.root)), breakdown.owner).all():
        # Without this, a total that is published with no parts would have to be 0.
        text += f" where {quote_name(over.name)} != {over.spelled(breakdown.root)}"
    exact = sum(exact for _, exact in fits)
    yield Rule(text, f"This holds in all {exact:,} sums with no hole{', up to rounding' if slack else ''}.")


def _breakdowns(over: Profile, rest: Ints, values: Floats) -> Iterator[Breakdown]:
    """The root has the greatest sum, unless its holes put it just behind a large part."""
    for root in np.argsort(-np.bincount(over.codes, values), kind="stable")[:MOST_ROOTS].tolist():
        yield from _under_root(over, rest, root)


def _under_root(over: Profile, rest: Ints, root: int) -> Iterator[Breakdown]:
    """The other codes lie directly under it, or nest by prefix."""
    texts = [over.text_of(code) for code in range(len(over.distinct))]
    parent = np.where(np.arange(len(texts)) == root, -1, root)
    yield Breakdown(over, root, _owners(over.codes, rest, parent))
    code_of = {text: code for code, text in enumerate(texts) if code != root}
    for code, text in enumerate(texts):
        if (ends := re.fullmatch(r"(\d{1,3})-(\d{1,3})", text)) and len(ends[1]) == len(ends[2]):
            code_of |= {str(at).zfill(len(ends[1])): code for at in range(int(ends[1]), int(ends[2]) + 1)} | code_of
    for code, text in enumerate(texts):
        above = (code_of.get(text[:length], code) for length in range(len(text), 0, -1))
        parent[code] = next((other for other in above if other != code), root) if code != root else -1
    if (parent[parent >= 0] != root).any():
        yield Breakdown(over, root, _owners(over.codes, rest, parent), nested=True)
        if again := [code for code, text in enumerate(texts) if code != root and text.startswith(texts[root])]:
            parent[again] = -1
            yield Breakdown(over, root, _owners(over.codes, rest, parent), True, tuple(again))


def _owners(codes: Ints, rest: Ints, parent: Ints) -> Ints:
    """(rows,): the nearest row above each that has the same rest of the key; -1 for none."""
    places = rest * len(parent) + codes
    order = np.argsort(places)
    owner, above = np.full(len(codes), -1), parent[codes]
    while len(waiting := np.flatnonzero((owner < 0) & (above >= 0))):
        wanted = rest[waiting] * len(parent) + above[waiting]
        nearest = order[np.searchsorted(places, wanted, sorter=order).clip(max=len(order) - 1)]
        owner[waiting] = np.where(places[nearest] == wanted, nearest, -1)
        above[waiting] = parent[above[waiting]]
    return owner


def _adds_up(values: Floats, owner: Ints) -> tuple[float, int] | None:
    """The slack that rounding needs, and how many complete sums bear the breakdown out; None if any rules it out."""
    parts = np.flatnonzero(owner >= 0)
    sums, holes, sizes, positive = (
        np.bincount(owner[parts], weights, len(values))
        for weights in (np.nan_to_num(values[parts]), np.isnan(values[parts]), None, values[parts] > 0)
    )
    shown = (sizes > 0) & ~np.isnan(values)
    misses = np.where(holes > 0, sums - values, np.abs(sums - values))[shown]
    if (shown & (holes == 0) & (positive > 1)).sum() < FEWEST_EXACT:
        return None
    slack = 0.0
    if (misses > 1e-9 * values[shown]).any():
        slack = rounding_unit(values) * np.ceil((sizes.max() + 1) / 2)
        if misses.max() > min(slack, 0.02 * np.median(values[shown])):
            return None
    return float(f"{slack:.6g}"), int((shown & (holes == 0)).sum())
