"""Guess what each column is for."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from emdsl.errors import DataError
from emdsl.numerics.arrays import Floats
from emdsl.tables import Table

MOST_LEVELS = 60
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|key|code|index|row|rownames?|fips|zip|naics))$|[a-z]I[dD]$")
_PLACEHOLDER = re.compile(
    r"[(\[][A-Za-z]{1,2}[)\]]|[A-Za-z]|[-–—*?:.x]{1,3}|(?i:n\.?[ad]\.?|missing|suppressed|unknown)"
)


@dataclass
class Roles:
    numbers: dict[str, Floats] = field(default_factory=dict)
    factors: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    missing_codes: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # with the reason

    def holes(self, name: str) -> int:
        return int(np.isnan(self.numbers[name]).sum())

    @property
    def incomplete(self) -> list[str]:
        return [name for name in self.numbers if self.holes(name)]

    @property
    def constants(self) -> list[str]:
        """The incomplete columns with a single value, which cannot be related to the others."""
        return [name for name in self.incomplete if np.nanmin(self.numbers[name]) == np.nanmax(self.numbers[name])]

    @property
    def complete(self) -> list[str]:
        return [name for name in self.numbers if not self.holes(name)]


def read_roles(table: Table) -> Roles:
    roles, usable = Roles(), []
    for name in table.names:
        if not name.strip():
            roles.left_out[name] = "it has no name"
        elif table.names.count(name) > 1:
            roles.left_out[name] = "several columns have this name"
        else:
            usable.append(name)
    roles.missing_codes = list(dict.fromkeys(code for name in usable for code in _placeholders(table, name)))
    for name in usable:
        if reason := _assign(table, name, roles):
            roles.left_out[name] = reason
    roles.factors.sort(key=lambda name: len(table.categories(name, roles.missing_codes)[1]))
    return roles


def _placeholders(table: Table, name: str) -> list[str]:
    """Marks such as (D), where all else in a column is numbers."""
    if table.kind(name) != "text":
        return []
    levels = table.categories(name)[1]
    marks = [level for level in levels if _PLACEHOLDER.fullmatch(level)]
    return marks if 0 < len(marks) <= min(3, len(levels) / 4) and table.kind(name, marks) == "number" else []


def _assign(table: Table, name: str, roles: Roles) -> str | None:
    """Give the column a role, or say why it has none."""
    kind = table.kind(name, roles.missing_codes)
    if kind == "empty":
        return "it has no values"
    codes, levels = table.categories(name, roles.missing_codes)
    complete, unique = bool((codes >= 0).all()), len(levels) == len(codes) > 2
    if complete and len(levels) == 1 and len(codes) > 1:
        return "it is the same in every row"
    if kind == "number":
        try:
            values = table.numeric(name, roles.missing_codes)
        except DataError as error:
            if "--decimal" in str(error):  # the file is ambiguous, and only the user can settle it
                raise
            return "it holds an infinite value"
        known = values[~np.isnan(values)]
        whole = bool((known == np.round(known)).all())
        counts_rows = (
            whole
            and unique
            and complete
            and len(known) > 4
            and bool((np.diff(known) == 1).all())
            and known[0] in (0, 1)
        )
        padded = any(re.match(r"0\d", text) for text in table.texts(name, np.arange(min(table.n_rows, 500))))
        if not (counts_rows or (whole and (padded or _IDENTIFIER.search(name)))):
            roles.numbers[name] = values
            return None
    if not complete:
        return "it has holes, and only numbers can be imputed"
    if kind != "date" and len(levels) <= min(MOST_LEVELS, len(codes) / 2):
        for other in roles.factors:
            its_codes, its_levels = table.categories(other, roles.missing_codes)
            if len(np.unique(codes.astype(np.int64) * len(its_levels) + its_codes)) == len(levels) == len(its_levels):
                return f"it groups the rows just as {other} does"
        roles.factors.append(name)
        return None
    if unique and not roles.labels and max(map(len, levels)) <= 40:
        roles.labels.append(name)
        return None
    if kind == "date":
        return "dates"
    if len(levels) > len(codes) / 2:
        return "an identifier or free text"
    return f"it has {len(levels):,} levels; as a factor it would need as many coefficients"
