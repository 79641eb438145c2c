"""Columns that tell the rows apart."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from emdsl.numerics.arrays import Ints
from emdsl.starter.columns import Profile

MOST_TRIED = 24  # columns


def groups_of(profiles: Iterable[Profile], rows: int) -> Ints:
    """(rows,): a code from 0 for each combination of the columns' values."""
    groups = np.zeros(rows, dtype=np.int64)
    for profile in profiles:
        groups = refined(groups, profile)
    return groups


def refined(groups: Ints, profile: Profile) -> Ints:
    pairs = groups * (len(profile.distinct) + 1) + profile.codes + 1
    if pairs.max() > 10 * len(pairs):
        return np.unique(pairs, return_inverse=True)[1]
    return (np.cumsum(np.bincount(pairs) > 0) - 1)[pairs]  # the same, without sorting


def is_function_of(profile: Profile, groups: Ints) -> bool:
    """Whether the column has one value, where it has any, in each group."""
    known, value_of = ~profile.holes, np.zeros(groups.max() + 1)
    value_of[groups[known]] = profile.known
    return bool((value_of[groups[known]] == profile.known).all())


def grouping_columns(profiles: Iterable[Profile]) -> list[Profile]:
    """The complete columns whose values recur, categories first. Of two that group the rows alike, the first stays."""
    recurring = [
        profile
        for profile in profiles
        if not profile.hole_count
        and (profile.kind != "number" or profile.is_whole)
        and 1 < len(profile.distinct) <= len(profile.values) / 2
    ]
    chosen: list[Profile] = []
    for profile in sorted(recurring, key=lambda profile: profile.kind == "number")[:MOST_TRIED]:
        if not any(groups_alike(profile, other) for other in chosen):
            chosen.append(profile)
    return chosen


def groups_alike(profile: Profile, complete: Profile) -> bool:
    if len(profile.distinct) != len(np.unique(complete.codes[~profile.holes])):
        return False
    return is_function_of(profile, complete.codes)


def completing_key(start: Sequence[Profile], choices: Sequence[Profile], rows: int, most: int) -> list[Profile] | None:
    """At most `most` of the choices that, with `start`, tell all rows apart; None if there are none.

    Categories are used up before numbers, since any measurement tells many rows apart by chance.
    """
    groups, added = groups_of(start, rows), list[Profile]()
    while groups.max() + 1 < rows:
        splits = {profile: refined(groups, profile) for profile in choices if profile not in (*start, *added)}
        sizes = {profile: split.max() + 1 for profile, split in splits.items() if split.max() > groups.max()}
        if not sizes or len(added) == most + 2:
            return None
        if finishing := [profile for profile, size in sizes.items() if size == rows]:
            best = min(finishing, key=lambda profile: len(profile.distinct))
        else:
            best = max(sizes, key=lambda profile: (profile.kind != "number", _is_design(profile), sizes[profile]))
        groups = splits[best]
        added.append(best)
    for profile in added[::-1]:
        if groups_of([*start, *(other for other in added if other is not profile)], rows).max() + 1 == rows:
            added.remove(profile)
    return added if len(added) <= most else None


def _is_design(profile: Profile) -> bool:
    """A category, or a number whose values are about equally common, as those of a period or a unit are."""
    counts = np.bincount(profile.codes)
    return profile.kind != "number" or bool(counts.max() <= 3 * np.median(counts))
