"""What each column holds: numbers, categories, dates or names."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from emdsl.errors import DataError
from emdsl.notices import count, listing
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.starter.lines import Rule, literal, quoted
from emdsl.starter.marks import NO_ANSWER, Marks, numeric_codes, read_marks
from emdsl.tables import Table
from emdsl.tables.stores import ColumnStore

MANY_COLUMNS = 200
_CODE = re.compile(
    r"(?i:(^|[\W_])(id|key|rownames?|fips|zip|naics|sic|isco)|code|^(index|row|unnamed: 0))$|[a-z]I[dD]$"
)
_SERIAL = re.compile(r"(?i)(^|[\W_])(no|nr|num|number|index|row)\.?$")
# Scales in words, each from low to high. A column is ordered if one of them has all its levels.
_SCALES = (
    "very low|low|medium|moderate|high|very high",
    "very small|small|medium|large|very large",
    "very poor|very bad|poor|bad|fair|average|good|very good|excellent",
    "none|mild|moderate|severe|very severe",
    "never|rarely|seldom|occasionally|sometimes|often|usually|very often|always",
    "strongly disagree|disagree|somewhat disagree|neutral|neither agree nor disagree|"
    "somewhat agree|agree|strongly agree",
    "very dissatisfied|dissatisfied|somewhat dissatisfied|neutral|somewhat satisfied|satisfied|very satisfied",
)


@dataclass(eq=False)
class Profile:
    """One column. `values`, (rows,), holds its numbers, or each row's position in `levels`, and NaN if not known."""

    name: str
    kind: Literal["number", "date", "category"]
    values: Floats
    levels: tuple[str, ...] = ()
    censored: Mask | None = None  # the cells that are known only to lie in a range
    is_code: bool = False  # a category that is written with digits
    order: tuple[str, ...] = ()  # the levels from low to high, where their words show it
    is_percent: bool = False

    @cached_property
    def holes(self) -> Mask:
        return np.isnan(self.values)

    @cached_property
    def hole_count(self) -> int:
        return int(self.holes.sum())

    @cached_property
    def known(self) -> Floats:
        return self.values[~self.holes]

    @cached_property
    def distinct(self) -> Floats:
        return np.unique(self.known)

    @cached_property
    def codes(self) -> Ints:
        """(rows,): each value's position in `distinct`, and -1 for a hole."""
        return np.where(self.holes, -1, np.searchsorted(self.distinct, self.values))

    @cached_property
    def is_whole(self) -> bool:
        return self.kind == "number" and bool((self.distinct == np.round(self.distinct)).all())

    @property
    def is_unique(self) -> bool:
        return len(self.distinct) == len(self.values) > 2

    def text_of(self, code: int) -> str:
        value = self.distinct[code]
        return self.levels[int(value)] if self.kind == "category" else literal(value)

    def spelled(self, code: int) -> str:
        """One of its values, as a condition names it."""
        return quoted(self.text_of(code)) if self.kind == "category" else self.text_of(code)


@dataclass
class Columns:
    profiles: dict[str, Profile] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # with the reason
    marks: Marks = field(default_factory=Marks)
    hiding: dict[str, Rule] = field(default_factory=dict)  # for the columns with codes such as -999


def read_columns(table: Table) -> Columns:
    columns, repeats = Columns(), Counter(table.names)
    if len(table.names) > MANY_COLUMNS and table.style.delimiter is not None:
        # A text file unquotes a column each time that it is asked for, which adds up over thousands.
        table = replace(table, store=ColumnStore(tuple(map(table.store.column, range(len(table.names))))))
    for name in table.names:
        if not name.strip():
            columns.left_out[name] = "it has no name"
        elif repeats[name] > 1:
            columns.left_out[name] = "several columns have this name"
    usable = [name for name in table.names if name not in columns.left_out]
    columns.marks = read_marks(table, usable)
    if columns.marks.codes:
        table = table.with_codes(list(columns.marks.columns), columns.marks.codes)
    for name in usable:
        if isinstance(profile := _profile(table, name, columns), str):
            columns.left_out[name] = profile
        else:
            columns.profiles[name] = profile
    return columns


def _profile(table: Table, name: str, columns: Columns) -> Profile | str:
    """The column's profile, or why it can have none."""
    missing = columns.marks.missing
    kind = table.kind(name, missing)
    if kind == "empty":
        return "it has no values"
    try:
        if kind == "date":
            return Profile(name, "date", table.dates(name, missing).values)
        if kind == "number" and name not in columns.marks.columns:
            return _number(table, Profile(name, "number", table.numeric(name, missing)), columns)
        if name in columns.marks.columns or (table.has_ranges(name, missing) and not _CODE.search(name)):
            limits = table.limits(name, missing)
            censored = limits.censored if limits.censored.any() else None
            profile = Profile(name, "number", limits.values, censored=censored)
            if censored is None:
                return _number(table, profile, columns)
            if len(profile.distinct) >= 3:  # otherwise the brackets are categories, as are age groups
                return profile
    except DataError as error:
        if "--decimal" in str(error):  # the file is ambiguous, and only the user can settle it
            raise
        return f"it cannot be read: {str(error).splitlines()[0].rstrip('.')}"
    return _category(table, name, missing)


def _number(table: Table, profile: Profile, columns: Columns) -> Profile | str:
    name, labels = profile.name, table.value_labels(profile.name)
    wanted = 500 if profile.is_whole else int((profile.known >= 0).all())  # to see leading zeros, or a percent sign
    first_texts = table.texts(name, np.flatnonzero(~profile.holes)[:wanted]) if wanted else []
    if profile.is_whole and _is_code(profile, first_texts, name == table.names[0]):
        return _category(table, name, columns.marks.missing, is_code=True)
    codes, rule = numeric_codes(name, profile.distinct, np.bincount(profile.codes[~profile.holes]), labels)
    if rule is not None:
        columns.hiding[name] = rule
    if codes:
        profile = Profile(name, "number", np.where(np.isin(profile.values, codes), np.nan, profile.values))
    elif labels and _names_categories([labels.get(literal(value), "") for value in profile.distinct]):
        return _category(table, name, columns.marks.missing, is_code=True)
    profile.is_percent = any("%" in text for text in first_texts)
    return profile if len(profile.known) else "it has no values"


def _names_categories(labels: list[str]) -> bool:
    return len(labels) > 2 and all(labels) and not _in_order(labels)


def _is_code(profile: Profile, first_texts: list[str], is_first: bool) -> bool:
    """Whether whole numbers name things, and measure nothing."""
    values, rows = profile.values, len(profile.values)
    if _CODE.search(profile.name) or any(re.match(r"0\d", text) for text in first_texts):
        return True
    if not profile.is_unique or looks_like_years(profile):
        return False
    steps = np.diff(values)
    counts_rows = rows > 4 and (steps == 1).all() and values[0] in (0, 1)
    one_length = values.min() >= 1e7 and len(literal(values.min())) == len(literal(values.max()))
    in_order = is_first and (steps > 0).all()
    return bool(counts_rows or _SERIAL.search(profile.name) or (rows >= 30 and (one_length or in_order)))


def looks_like_years(profile: Profile) -> bool:
    years = profile.distinct
    return profile.is_whole and len(years) > 1 and years[0] >= 1700 and years[-1] <= 2100 and np.diff(years).min() <= 10


def _category(table: Table, name: str, missing: list[str], is_code: bool = False) -> Profile | str:
    codes, levels = table.categories(name, missing)
    if clashes := [mark for mark in missing if not NO_ANSWER.fullmatch(mark) and table.rows_with(name, mark).any()]:
        return f"its level {quoted(clashes[0])} would be taken for the mark of a missing number, and replaced"
    words = [level for level in levels if not re.fullmatch(r"[-+]?[\d.,]*\d", level)] if len(levels) > 12 else levels
    if not is_code and 0 < len(words) <= 0.2 * len(levels) and len({len(level) for level in levels}) > 1:
        odd = np.isin(codes, [levels.index(word) for word in words[:1000]])
        if any("." in level for level in levels if level not in words) or len(levels) > 0.3 * len(codes):
            cells = f"{count(int(odd.sum()), 'cell')} with {listing(map(quoted, words), most=3)}"
            return f"it holds numbers, but for {cells}. Say what those mean with `missing` or `code`"
    values = np.where(codes < 0, np.nan, codes)
    return Profile(name, "category", values, levels, is_code=is_code, order=_in_order(list(levels)))


def _in_order(levels: list[str]) -> tuple[str, ...]:
    for scale in _SCALES if 2 < len(levels) < 10 else ():
        rank = {word: at for at, word in enumerate(scale.split("|"))}
        if len({level.lower() for level in levels} & rank.keys()) == len(levels):
            return tuple(sorted(levels, key=lambda level: rank[level.lower()]))
    return ()
