"""The values that a column of numbers can take, and the scale on which to model it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from emdsl.numerics.arrays import Floats
from emdsl.starter.columns import Profile
from emdsl.starter.lines import Rule, Speller, literal

LONGEST_SCALE = 11  # points, as from 0 to 10
MOST_SET_VALUES = 24
_PERCENT = re.compile(r"%|(?i:pct|percent|(^|[\W_])(perc|share|rate)($|[\W_]))")


def has_set_values(profile: Profile) -> bool:
    """Whether a few values recur, with others between them that never occur: brackets, doses, or steps of ten."""
    distinct = profile.distinct
    if profile.kind != "number" or profile.censored is not None or not 1 < len(distinct) <= MOST_SET_VALUES:
        return False
    counts = np.bincount(profile.codes[~profile.holes])
    # The share of values seen once is Good and Turing's estimate of the chance that the next one is new.
    if len(profile.known) < 8 * len(distinct) or (counts == 1).sum() > 0.02 * len(profile.known):
        return False
    steps = np.diff(distinct)
    if not profile.is_whole:
        return len(distinct) <= LONGEST_SCALE
    return bool(((steps > 1) & (np.minimum(counts[1:], counts[:-1]) >= 5)).sum() >= max(len(steps) / 5, 1))


def range_rules(profiles: Sequence[Profile], pooled: Mapping[str, Profile], speller: Speller) -> list[Rule]:
    """Bounds and `integer` for the incomplete numbers. `pooled` has, for a column of a wide series, all its values."""
    by_bounds: dict[tuple[str, str], list[str]] = {}
    whole, decided = [], dict[Profile, tuple[str, str] | None]()
    for profile in profiles:
        seen = pooled.get(profile.name, profile)
        if seen not in decided:
            decided[seen] = _bounds(seen)
        if bounds := decided[seen]:
            by_bounds.setdefault(bounds, []).append(profile.name)
        if seen.is_whole and seen.censored is None:
            whole.append(profile.name)
    rules = [Rule(form.format(speller.listed(names)), evidence) for (form, evidence), names in by_bounds.items()]
    return rules + ([Rule(f"integer {speller.listed(whole)}", "Every observed value is whole.")] if whole else [])


def _bounds(profile: Profile) -> tuple[str, str] | None:
    """The statement, with a place for the names, and its evidence."""
    known, distinct = profile.known, profile.distinct
    least, most = distinct[0], distinct[-1]
    on_least, on_most = (known == least).sum(), (known == most).sum()
    if profile.is_whole and profile.censored is None and most - least < LONGEST_SCALE:
        is_common = on_most >= max(3, 0.01 * len(known)) and len(known) >= 4 * (most - least + 1)
        if is_common or (least, most) == (0, 1) or (least == 1 and len(known) >= 30):
            ends = literal(least), literal(most)
            return "{} <= {{}} <= {}".format(*ends), "Whole numbers from {} to {}, as on a scale.".format(*ends)
    if least < 0:
        return ("{} <= 0", "No observed value is positive.") if most <= 0 and len(known) >= 10 else None
    if 0.5 <= most <= 1 and len(known) >= 10 and profile.censored is None:
        return "0 <= {} <= 1", "Every observed value lies from 0 to 1, as shares do."
    starts_at_one = profile.is_whole and least == 1 and on_least >= 10
    if 1 < most <= 100 and (profile.is_percent or _PERCENT.search(profile.name) or (most == 100 and on_most > 2)):
        lower = int(starts_at_one and not profile.is_percent and not _PERCENT.search(profile.name))
        return f"{lower} <= {{}} <= 100", f"Every observed value lies from {lower} to 100, as percentages and ranks do."
    return "{} >= 0", "No observed value is negative."


def transform_of(profile: Profile) -> str | None:
    """`log` or `log1p`, where the column is skewed and that removes much of the skew."""
    known = profile.known[:: max(len(profile.known) // 5_000, 1)]
    if profile.kind != "number" or profile.distinct[0] < 0 or profile.is_percent:
        return None
    if profile.censored is not None and profile.distinct[0] > 0:
        return "log" if _skewness(known) > 0.5 or len(known) < 30 else None
    if len(profile.distinct) <= LONGEST_SCALE or (skewness := _skewness(known)) < 1:
        return None
    if profile.distinct[0] > 0:
        return "log" if abs(_skewness(np.log(known))) < 0.7 * skewness else None
    is_large = np.median(known[known > 0]) >= 2  # otherwise log1p is nearly a straight line
    return "log1p" if is_large and abs(_skewness(np.log1p(known))) < 0.7 * skewness else None


def _skewness(values: Floats) -> float:
    centred = values - values.mean()
    centred = centred / (np.abs(centred).max() or 1.0)
    return float((centred**3).mean() / ((centred**2).mean() ** 1.5 or 1.0))
