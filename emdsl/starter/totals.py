"""Totals that a table holds: a column that adds up its neighbours, and rows that add up other rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from emdsl.notices import count, listing
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.starter.columns import Profile
from emdsl.starter.lines import Rule, Speller, joined, literal
from emdsl.syntax import quote_name

_TOTAL = re.compile(r"(?i)(^|[\W_])((sub)?totals?|totale?|totaal|all|sum|overall|both|(ins)?gesamt|ensemble)($|[\W_])")
FEWEST_EXACT = 3  # sums that must come out, for a total that is not called one
MOST_SEARCHED = 400  # rows or columns


@dataclass(frozen=True)
class Sum:
    """One item of a matrix is the sum of some others, up to `slack`."""

    total: int
    parts: tuple[int, ...]
    slack: float
    exact: int  # how many sums with no hole bear it out

    def evidence(self, noun: str) -> str:
        if not self.exact:
            return f"Every {noun} has holes, but the known parts come close to the total, and never pass it."
        rounding = ", up to rounding" if self.slack else ""
        return f"This holds in the {count(self.exact, noun)} with no hole{rounding}, and no other {noun} rules it out."

    @property
    def within(self) -> str:
        return f" within {literal(self.slack)}" if self.slack else ""


@dataclass
class RowTotals:
    """`total ... over` statements, with the `key` and `keep` that they need."""

    key: list[Profile]
    over: list[Profile]
    names: list[str]  # the columns that add up
    rules: list[Rule]
    finest: Mask  # (rows,): those that take part, and hold no total
    kept: Mask
    hidden: dict[str, Mask] = field(default_factory=dict)  # zeros that stand for suppressed values
    nested: bool = False


def rounding_unit(values: Floats) -> float:
    """The last decimal place that the values use; 0 if they use more than four."""
    known = values[~np.isnan(values)]
    return next((10.0**-at for at in range(5) if np.allclose(known.round(at), known, rtol=1e-12, atol=0)), 0.0)


def as_sum(matrix: Floats, total: int, parts: Sequence[int], unit: float, is_named: bool) -> Sum | None:
    """Test one sum in a matrix of (cases, items) with no negative value."""
    shown = ~np.isnan(matrix[:, total])
    wholes, cells = matrix[shown, total], matrix[shown][:, parts]
    short, complete = wholes - np.nansum(cells, axis=1), ~np.isnan(cells).any(axis=1)
    misses = np.where(complete, np.abs(short), -short)
    slack = unit * np.ceil((len(parts) + 1) / 2) if (misses > 1e-9 * wholes).any() else 0.0
    telling = complete & ((cells > 0).sum(axis=1) > 1)
    if not len(wholes) or (misses > slack + 1e-9 * wholes).any() or misses.max() > 0.02 * np.median(wholes):
        return None
    exact = len(np.unique(cells[telling], axis=0))
    if exact < (1 if is_named else FEWEST_EXACT + 3 * bool(slack)):
        covered = 1 - short[wholes > 0] / wholes[wholes > 0]
        if not is_named or len(covered) < FEWEST_EXACT or np.quantile(covered, 0.75) < 0.9:
            return None
    return Sum(total, tuple(parts), float(f"{slack:.6g}"), int(complete.sum()))


def _runs(matrix: Floats, total: int, unit: float) -> Iterator[list[int]]:
    """On each side of an item, the longest run of neighbours that never adds up to more than it, and shorter ones."""
    wholes = matrix[:, [total]]
    for side in (np.arange(total + 1, matrix.shape[1]), np.arange(total - 1, -1, -1)):
        if len(side) < 2 or (np.nansum(matrix[:, side[:2]], axis=1) > wholes[:, 0] * (1 + 1e-9) + 2 * unit).any():
            continue
        slack = unit * np.ceil((np.arange(len(side)) + 2) / 2)
        passes = (np.nancumsum(matrix[:, side], axis=1) > wholes * (1 + 1e-9) + slack).any(axis=0)
        longest = int(np.argmax(passes)) if passes.any() else len(side)
        yield from (sorted(side[:length].tolist()) for length in range(longest, max(longest - 3, 1), -1))


def _sums(matrix: Floats, labels: Sequence[str]) -> list[Sum]:
    """Each item that is the sum of a run of its neighbours, or of such sums and the items in none."""
    unit, sums = rounding_unit(matrix), dict[int, Sum]()
    is_named = [bool(_TOTAL.search(label)) for label in labels]
    searched = range(len(labels)) if len(labels) <= MOST_SEARCHED else [0, len(labels) - 1]
    for total in searched:
        options = [as_sum(matrix, total, parts, unit, is_named[total]) for parts in _runs(matrix, total, unit)]
        if best := min(filter(None, options), key=lambda option: option.slack, default=None):
            sums[total] = best
    largest = int(
        np.argmax(np.nan_to_num(matrix / np.fmax(np.fmax.reduce(matrix, axis=1), 1e-300)[:, None]).sum(axis=0))
    )
    for total in dict.fromkeys([largest, *np.flatnonzero(is_named)[:3].tolist()]):
        lower = {part for other in sums.values() if other.total != total for part in other.parts}
        rest = [item for item in range(len(labels)) if item != total and item not in lower]
        whole = as_sum(matrix, total, rest, unit, is_named[total]) if len(rest) > 1 else None
        if whole and (total not in sums or not sums[total].exact):
            sums[total] = whole
    return list(sums.values())


def amounts(profiles: Sequence[Profile]) -> list[Profile]:
    """The columns that could add up."""
    return [
        profile
        for profile in profiles
        if profile.kind == "number" and profile.censored is None and profile.distinct[0] >= 0
    ]


def total_columns(profiles: Sequence[Profile], speller: Speller) -> list[tuple[Rule, str, list[str]]]:
    """For each column that adds up three or more others: the statement, that column and its parts."""
    profiles = amounts(profiles)
    if len(profiles) < 4:
        return []
    names, matrix = [profile.name for profile in profiles], np.column_stack([profile.values for profile in profiles])
    statements = []
    for seen in _sums(matrix[:: max(matrix.size // 100_000, 1)], names):
        total, parts = names[seen.total], [names[part] for part in seen.parts]
        checked = as_sum(matrix, seen.total, seen.parts, rounding_unit(matrix), bool(_TOTAL.search(total)))
        if checked and len(parts) > 2 and np.isnan(matrix[:, [seen.total, *seen.parts]]).any():
            text = f"{quote_name(total)} = sum({speller.listed(parts)}){checked.within}"
            statements.append((Rule(text, checked.evidence("row"), doubtful=not checked.exact), total, parts))
    return statements


def total_rows(label: Profile, profiles: Sequence[Profile], speller: Speller) -> RowTotals | None:
    """In a table with one row for each label. Only some columns may add up: rates and means do not."""
    labels, rows = [label.text_of(code) for code in label.codes], len(label.codes)
    profiles = _additive(amounts(profiles), labels)
    if not any(profile.hole_count for profile in profiles):
        return None
    matrix = np.array([profile.values for profile in profiles])
    sums = _sums(matrix, labels)
    sums, left_out = _with_second_breakdown(matrix, sums, labels)
    if not sums:
        return None
    names, column = [profile.name for profile in profiles], quote_name(label.name)
    rules, kept = [], ~np.isin(np.arange(rows), left_out)
    if left_out:
        shown = listing(labels[row] for row in left_out)
        evidence = f"The rows {shown} seem to be subtotals of unknown parts. They take no part, and keep their holes."
        rules.append(Rule(f"keep {column} not in ({_listed(label, left_out)})", evidence, doubtful=True))
    for one in sums:
        others = np.setdiff1d(np.flatnonzero(kept), [one.total, *one.parts]).tolist()
        text = f"total {speller.listed(names)} over {column} = {label.spelled(label.codes[one.total])}{one.within}"
        if others:
            test, listed = ("not in", others) if len(others) < len(one.parts) else ("in", list(one.parts))
            text += f"\n    where {column} {test} ({_listed(label, listed)})"
        rules.append(Rule(text, one.evidence("column"), doubtful=not one.exact))
    finest = kept & ~np.isin(np.arange(rows), [one.total for one in sums])
    return RowTotals([label], [label], names, rules, finest, kept)


def _additive(profiles: Sequence[Profile], labels: Sequence[str]) -> list[Profile]:
    """The columns that peak in the row where most do, at a value that the other rows could add up to."""
    if len(labels) < 4 or not profiles:
        return []
    peak = int(np.bincount([np.nanargmax(profile.values) for profile in profiles]).argmax())
    additive = [
        profile
        for profile in profiles
        if profile.holes[peak] or profile.values[peak] >= max(profile.distinct[-1], profile.known.sum() / 5)
    ]
    return additive if len(additive) >= FEWEST_EXACT or _TOTAL.search(labels[peak]) else []


def _with_second_breakdown(matrix: Floats, sums: list[Sum], labels: Sequence[str]) -> tuple[list[Sum], list[int]]:
    """A grand total may be followed by two breakdowns, as by continent and then by country.

    They may share a last row for the remainder. Returns the sums, and the rows of a breakdown that does not add up.
    """
    unit, count_of = rounding_unit(matrix), len(labels)
    if any(one.total != 0 or len(one.parts) == count_of - 1 for one in sums):
        return sums, []
    first = next(_runs(matrix, 0, unit), [])
    for end in range(len(first), max(len(first) - 3, 1), -1):
        if fine := as_sum(matrix, 0, range(end + 1, count_of), unit, bool(_TOTAL.search(labels[0]))):
            options = [as_sum(matrix, 0, [*first[:end], *extra], unit, False) for extra in ([], [count_of - 1])]
            coarse = next(filter(None, options), None)
            if coarse or end == len(first):
                return ([fine, coarse], []) if coarse else ([fine], first)
    return sums, []


def _listed(label: Profile, rows: Sequence[int] | Ints) -> str:
    return joined([label.spelled(label.codes[row]) for row in rows])
