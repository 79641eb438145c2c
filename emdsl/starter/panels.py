"""Series: long tables with a row for each unit and time, and wide ones with a column for each time."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from emdsl.numerics.arrays import Floats, Ints
from emdsl.starter.columns import Profile, looks_like_years
from emdsl.starter.keys import completing_key, grouping_columns, groups_of

LEAST_CORRELATION = 0.3  # of the ranks of neighbours in time
FEWEST_TIMES = 4
_TIME = re.compile(
    r"(?i)(^|[\W_])(year|yr|quarter|qtr|month|week|day|hour|time|t|period|wave|visit|round|date)s?($|[\W_])"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PERIOD = re.compile(r"\d{4}[-/ ]?[QMHW]?\d{1,2}")


@dataclass(frozen=True)
class LongPanel:
    time: tuple[Profile, ...]  # from coarse to fine
    units: tuple[Profile, ...]  # none, for a single series
    unit_of: Ints  # (rows,)
    order: Ints  # the rows, by unit and then time
    correlation: float


@dataclass(frozen=True)
class WidePanel:
    names: tuple[str, ...]
    values: Floats  # (rows, times)
    correlation: float


def ranks(values: Floats) -> Floats:
    """Mid-ranks of the known values, standardised; NaN stays NaN."""
    known, scores = ~np.isnan(values), np.full(values.shape, np.nan)
    _, codes, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    middles = (np.cumsum(counts) - counts / 2)[codes]
    scores[known] = (middles - middles.mean()) / (middles.std() or 1.0) if len(middles) else middles
    return scores


def _correlation(one: Floats, other: Floats) -> float:
    both = ~np.isnan(one + other)
    if both.sum() < 10 or not (np.ptp(one[both]) and np.ptp(other[both])):
        return 0.0
    correlation = float(np.corrcoef(one[both], other[both])[0, 1])
    return correlation if correlation * np.sqrt(both.sum()) > 2.5 else 0.0


def find_long_panel(profiles: Sequence[Profile], targets: Sequence[Profile]) -> LongPanel | None:
    """Of the ways to read the rows as series, that with the longest ones, if the targets' neighbours are alike."""
    if not targets:
        return None
    rows, choices, panels = len(targets[0].values), grouping_columns(profiles), []
    scores = [ranks(target.values) for target in targets[:20]]
    for time in _times(profiles):
        if (units := completing_key(time, choices, rows, most=3)) is None:
            continue
        unit_of = groups_of(units, rows)
        if rows < 3 * (unit_of.max() + 1):
            continue
        # Numbers can tell rows apart by chance, but then they leave most combinations of unit and time empty.
        filled = rows / ((unit_of.max() + 1) * (groups_of(time, rows).max() + 1))
        if filled < 0.5 and any(unit.kind == "number" for unit in units):
            continue
        order = np.lexsort([*(profile.values for profile in time[::-1]), unit_of])
        goes_on = np.diff(unit_of[order]) == 0
        later, earlier = order[1:][goes_on], order[:-1][goes_on]
        correlation = float(np.quantile([_correlation(score[later], score[earlier]) for score in scores], 0.75))
        if correlation >= LEAST_CORRELATION:
            panels.append(LongPanel(time, tuple(units), unit_of, order, correlation))
    return min(panels, key=lambda panel: (panel.unit_of.max(), -round(panel.correlation, 2)), default=None)


def _times(profiles: Sequence[Profile]) -> Iterator[tuple[Profile, ...]]:
    times = [profile for profile in profiles if not profile.hole_count and _may_be_time(profile)][:5]
    for coarse in times:
        for fine in times:
            is_cycle = fine.distinct[0] in (0, 1) and fine.distinct[-1] in (2, 4, 12, 23, 24, 30, 31, 52, 53)
            if coarse.is_whole and fine.is_whole and fine is not coarse and is_cycle:
                yield coarse, fine
    yield from ((time,) for time in times if len(time.distinct) >= 3)


def _may_be_time(profile: Profile) -> bool:
    if len(profile.distinct) < 2:
        return False
    if profile.kind == "category":
        if profile.is_code:
            return bool(_TIME.search(profile.name))
        return all(_PERIOD.fullmatch(level) for level in profile.levels)
    if profile.kind == "date" or looks_like_years(profile) or _TIME.search(profile.name):
        return True
    return profile.is_whole and np.mean(np.diff(profile.codes) == 1) > 0.6  # it counts up, again and again


def find_wide_panels(names: Sequence[str], profiles: dict[str, Profile]) -> list[WidePanel]:
    """Runs of columns whose names count up, and in which neighbours are more alike than distant columns."""
    runs: list[list[str]] = [[]]
    for name in names:
        profile = profiles.get(name)
        if profile is None or profile.kind != "number" or profile.censored is not None:
            runs.append([])
        elif runs[-1] and _follows(runs[-1][-1], name):
            runs[-1].append(name)
        else:
            runs.append([name])
    panels = []
    for run in (run for run in runs if len(run) >= FEWEST_TIMES):
        values = np.column_stack([profiles[name].values for name in run])
        if not np.isnan(values).any():
            continue
        sample = values[:: max(values.size // 100_000, 1)]
        scores, far = ranks(sample), max(len(run) // 3, 3)
        near = _correlation(scores[:, 1:], scores[:, :-1])
        changes = [np.abs(scores[:, lag:] - scores[:, :-lag]) for lag in (1, far)]
        step, stride = (float(np.nansum(change) / max((change >= 0).sum(), 1)) for change in changes)
        if near >= 0.6 and (stride > 1.15 * step or near > 0.95):
            panels.append(WidePanel(tuple(run), values, near))
    return panels


def _follows(earlier: str, later: str) -> bool:
    (stem, numbers), (next_stem, next_numbers) = _counted(earlier), _counted(later)
    return stem == next_stem and bool(numbers) and numbers != next_numbers


def _counted(name: str) -> tuple[str, list[int]]:
    """A name without its numbers and months, and those."""
    pattern = rf"\d+|(?<![a-z])(?:{'|'.join(_MONTHS)})[a-z]*"
    parts = re.findall(pattern, name.lower())
    numbers = [int(part) if part.isdigit() else _MONTHS.index(part[:3]) for part in parts]
    return re.sub(pattern, "#", name.lower()).strip(), numbers
