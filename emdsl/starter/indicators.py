"""Panels that stack several indicators, such as amounts above growth rates, and a column that names them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from emdsl.numerics.arrays import Floats, Ints
from emdsl.starter.columns import Profile
from emdsl.starter.keys import is_function_of
from emdsl.starter.lines import Rule, Speller, joined
from emdsl.starter.ranges import transform_of
from emdsl.syntax import quote_name

MOST_INDICATORS, FEWEST_SERIES = 20, 10
LEAST_RATIO = 100.0  # of the typical sizes of two indicators


@dataclass(frozen=True)
class Indicators:
    column: str
    transforms: dict[str, str | None]  # by the condition that selects each indicator's rows
    evidence: str
    bounds: list[Rule]


def find_indicators(
    names: Sequence[str], values: Floats, series: Ints, choices: Iterable[Profile], speller: Speller
) -> Indicators | None:
    """`values`, (rows, names), are the panel's, and `series`, (rows,), numbers its series from 0.

    Logs put amounts of any size on one scale, so only a panel with negative values needs this.
    """
    if not (values < 0).any():
        return None
    usable = (profile for profile in choices if _can_name_indicators(profile, series))
    ratios = {profile: _ratio_of_sizes(values, profile) for profile in usable}
    if not ratios or ratios[column := max(ratios, key=ratios.__getitem__)] < LEAST_RATIO:
        return None
    name, bounds = quote_name(column.name), []
    evidence = f"The typical values of one {name} are {ratios[column]:.2g} times another's, so each has an equation."
    positive = np.setdiff1d(column.codes, column.codes[(values < 0).any(axis=1)])
    if len(positive):
        text = (
            f"{speller.listed(names)} >= 0\n    where {name} in ({joined([column.spelled(code) for code in positive])})"
        )
        bounds.append(Rule(text, "No observed value of these is negative."))
    transforms = {
        f"{name} == {column.spelled(code)}": transform_of(Profile("", "number", values[column.codes == code].ravel()))
        for code in range(len(column.distinct))
    }
    return Indicators(column.name, transforms, evidence, bounds)


def _can_name_indicators(profile: Profile, series: Ints) -> bool:
    if profile.kind != "category" or profile.hole_count or not 1 < len(profile.distinct) <= MOST_INDICATORS:
        return False
    first_rows = np.unique(series, return_index=True)[1]
    return is_function_of(profile, series) and np.bincount(profile.codes[first_rows]).min() >= FEWEST_SERIES


def _ratio_of_sizes(values: Floats, profile: Profile) -> float:
    """Of the greatest median absolute value among its levels to the least; 0 if a level has none."""
    by_level = [np.abs(values[profile.codes == code]) for code in range(len(profile.distinct))]
    sizes = [np.median(level[level > 0]) for level in by_level if (level > 0).any()]
    return float(max(sizes) / min(sizes)) if len(sizes) == len(by_level) else 0.0
