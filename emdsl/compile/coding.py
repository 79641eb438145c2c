"""Variables that the table does not hold as plain numbers: levels, dates, and cells such as `<0.5`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.compile.conditions import holds
from emdsl.compile.data import Data
from emdsl.compile.empty import empty_columns, without_columns
from emdsl.compile.names import names_in
from emdsl.errors import DataError
from emdsl.family import families_of
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.syntax import ModelError, nodes, suggest, walk
from emdsl.syntax.traversal import expressions_of
from emdsl.tables import Table

if TYPE_CHECKING:
    from emdsl.tables.dates import Dates


@dataclass(frozen=True)
class Levels:
    """Levels that are all numbers stand for themselves, and others for their position."""

    names: tuple[str, ...]
    values: tuple[float, ...]  # ascending
    ordered: bool
    numeric: bool

    @property
    def is_numeric_scale(self) -> bool:
        """Whether its cells are read and written as numbers, not as text."""
        return self.ordered and self.numeric

    def codes(self, values: Floats) -> Ints:
        """The level of each value; -1 for NaN."""
        return np.where(np.isnan(values), -1, np.searchsorted(self.values, values))


@dataclass(frozen=True)
class Reading:
    """How a fitted table was read, so that new rows are read the same way."""

    levels: Mapping[str, Levels] = field(default_factory=dict)
    date_units: Mapping[str, Any] = field(default_factory=dict)
    empty: tuple[str, ...] = ()

    def to_record(self) -> dict[str, Any]:
        levels = {
            name: {**vars(coded), "names": list(coded.names), "values": list(coded.values)}
            for name, coded in self.levels.items()
        }
        return {"levels": levels, "date_units": dict(self.date_units), "empty": list(self.empty)}

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> Reading:
        levels = {}
        for name, saved in record.get("levels", {}).items():
            pairs = sorted(zip(map(float, saved["values"]), map(str, saved["names"]), strict=True))
            values, names = zip(*pairs, strict=True) if pairs else ((), ())
            levels[name] = Levels(names, values, bool(saved["ordered"]), bool(saved["numeric"]))
        if not set(units := record.get("date_units", {}).values()) <= {"days", "seconds"}:
            raise ValueError(f"dates cannot be counted in {listing(map(str, units))}")
        return Reading(levels, dict(record.get("date_units", {})), tuple(record.get("empty", ())))


class CodedData(Data):
    """Data in which some variables are levels, dates or censored. `numbers` gives them as numbers."""

    def __init__(self, model: nodes.Model, table: Table, saved: Reading, empty: tuple[str, ...] = ()) -> None:
        self.levels: dict[str, Levels] = {}
        self.dates: dict[str, Dates] = {}
        self.saved, self.empty = saved, empty
        self._coded = {name.name for name in (*model.dates, *(scale.column for scale in model.ordered))}
        self._coded |= {name.name for name in model.factors} & {name.name for name in model.variables}
        self._codes: dict[str, tuple[Floats, Ints]] = {}
        super().__init__(model, table)

    def _read_variable(self, name: str, hidden: Mask | None) -> Floats:
        model = self.model
        if any(date.name == name for date in model.dates):
            self.dates[name] = self.table.dates(name, model.missing_codes, hidden, self.saved.date_units.get(name))
            return self.dates[name].values
        if any(column.name == name for column in model.censored):
            self._limits[name] = self.table.limits(name, model.missing_codes, hidden)
            return self._limits[name].values
        return self._read_levels(name, hidden) if name in self._coded else super()._read_variable(name, hidden)

    def _is_read_as_numbers(self, name: str) -> bool:
        levels = self.levels.get(name)
        return name not in self.dates and (levels is None or levels.is_numeric_scale)

    def _read_levels(self, name: str, hidden: Mask | None) -> Floats:
        declared = next((scale for scale in self.model.ordered if scale.column.name == name), None)
        listed = declared.levels if declared else ()
        if declared and not any(isinstance(level, nodes.Text) for level in listed):
            values = super()._read_variable(name, hidden)
            given = [level.value for level in listed if isinstance(level, nodes.Number)]
            if given == sorted(given):
                return self._numeric_levels(name, values, given)
        codes, found = self.table.categories(name, self.model.missing_codes)
        codes = codes if hidden is None else np.where(hidden, -1, codes)
        present = [found[code] for code in np.unique(codes[codes >= 0])]
        saved = self.saved.levels.get(name)
        if listed:
            self.levels.pop(name, None)
            spelled = (level.value if isinstance(level, nodes.Text) else _spelled(level.value) for level in listed)
            names = [self.as_level(name, text) for text in spelled]
            if strays := [level for level in present if level not in names]:
                row = int(np.argmax(codes == found.index(strays[0])))
                raise self._stray(name, row, strays[0], suggest(strays[0], names))
        else:
            names = list(dict.fromkeys([*(saved.names if saved else ()), *present]))
        numbers = [] if listed or (saved and not saved.numeric) else _as_numbers(names)
        pairs = sorted(zip(numbers or map(float, range(len(names))), names, strict=True))
        levels = Levels(
            tuple(level for _, level in pairs), tuple(value for value, _ in pairs), bool(listed), bool(numbers)
        )
        if saved and saved.numeric and not levels.numeric:
            stray = next(level for level in present if level not in saved.names)
            raise DataError(
                f'`{name}` is "{stray}" in row {np.argmax(codes == found.index(stray)) + 1}, which the fit never saw'
            )
        self.levels[name] = levels
        value_of = dict(zip(levels.names, levels.values, strict=True))
        return np.array([*(value_of.get(level, np.nan) for level in found), np.nan])[codes]

    def _numeric_levels(self, name: str, values: Floats, given: list[float]) -> Floats:
        seen = np.unique(values[~np.isnan(values)])
        if given and len(strays := np.setdiff1d(seen, given)):
            raise self._stray(name, int(np.argmax(values == strays[0])), _spelled(strays[0]), None)
        saved = self.saved.levels[name].values if name in self.saved.levels else ()
        every = np.union1d(seen, [*given, *saved]).tolist()
        self.levels[name] = Levels(tuple(map(_spelled, every)), tuple(every), True, True)
        return values

    def _stray(self, name: str, row: int, text: str, hint: str | None) -> ModelError:
        span = next(scale.span for scale in self.model.ordered if scale.column.name == name)
        message = f'row {row + 1}: `{name}` is "{text}", which is not one of its levels'
        return self.error(message, span, hint or "add it to the list, or declare it with `missing`")

    def numbers(self, name: str) -> Floats:
        if name in self._coded and name not in self._numbers:  # a `keep` or `missing` rule is reading it
            self._numbers[name] = self._read_variable(name, None)
        return super().numbers(name)

    def _all_categories(self, name: str) -> tuple[Ints, tuple[str, ...]]:
        if name not in self.levels or name not in self._numbers:
            return super()._all_categories(name)
        values = self._numbers[name]
        if name not in self._codes or self._codes[name][0] is not values:
            self._codes = self._codes | {name: (values, self.levels[name].codes(values))}
        return self._codes[name][1], self.levels[name].names

    def as_level(self, name: str, text: str) -> str:
        if name in self.levels and text in self.levels[name].names:
            return text
        return Data.as_level(as_read(self), name, text)

    def as_number(self, name: str, text: nodes.Text) -> float | None:
        if name not in self._coded or not text.value.strip():
            return None
        self.numbers(name)
        if name in self.dates:
            try:
                seconds = float(np.datetime64(text.value.strip(), "s").astype(np.int64))
            except ValueError:
                raise self.error(f'"{text.value}" is not a date', text.span, "write it as 2020-01-31") from None
            return seconds / (86_400 if self.dates[name].unit == "days" else 1)
        levels = self.levels[name]
        if not levels.ordered:
            return None
        if (level := self.as_level(name, text.value)) not in levels.names:
            raise self.error(f'`{name}` has no level "{text.value}"', text.span, suggest(text.value, levels.names))
        return levels.values[levels.names.index(level)]

    def holds_text(self, name: str) -> bool:
        if name in self._coded:
            self.numbers(name)
        if name in self.levels:
            return not self.levels[name].ordered and not self.levels[name].numeric
        return super().holds_text(name)


def as_read(data: CodedData) -> Data:
    """The same data with each column's levels as the table has them."""
    plain = copy(data)
    plain.levels = {}
    return plain


def levels_of(data: Data) -> Mapping[str, Levels]:
    return data.levels if isinstance(data, CodedData) else {}


def dates_of(data: Data) -> Mapping[str, Dates]:
    return data.dates if isinstance(data, CodedData) else {}


def reading_of(data: Data) -> Reading:
    units = {name: dates.unit for name, dates in dates_of(data).items()}
    return Reading(levels_of(data), units, data.empty if isinstance(data, CodedData) else ())


def coding_notices(data: Data) -> list[Notice]:
    if not (empty := reading_of(data).empty):
        return []
    message = f"there is no value of {listing(f'`{name}`' for name in empty)} to learn from, so it is left as it is"
    return [Notice("empty_column", message)]


def fills_levels(method: str) -> bool:
    return any("levels" in family.features for family in families_of(method))


def read_data(model: nodes.Model, table: Table, saved: Reading | None = None) -> Data:
    """The table as the model reads it, or as a saved fit read its own table.

    The factors that are to be filled join the model's variables, and columns with nothing in them leave it.
    """
    factors = {name.name for name in model.factors}
    responses = [equation.response.name for equation in model.equations if isinstance(equation, nodes.Equation)]
    ruled = [name.name for rule in model.missing_rules for name in rule.columns]
    ruled += [name.name for skip in model.skips for name in skip.columns]
    wanted = factors & {*responses, *ruled, *(saved.levels if saved else ())}
    empty = saved.empty if saved else ()
    data = _read(without_columns(model, empty), table, wanted, saved or Reading(), empty)
    if saved is not None or not fills_levels(model.method):
        return data
    if needed := set(_needed_factors(data)):
        data = _read(model, table, wanted | needed, Reading(), ())
    empty = empty_columns(data)
    return _read(without_columns(model, empty), table, wanted | needed, Reading(), empty) if empty else data


def _read(model: nodes.Model, table: Table, factors: set[str], saved: Reading, empty: tuple[str, ...]) -> Data:
    known = {name.name for name in model.variables}
    added = tuple(name for name in model.factors if name.name in factors - known)
    if not (factors or model.ordered or model.dates or model.censored or empty):
        return Data(model, table)
    # A date that is rounded to be written would break an equality, so it is a whole number there.
    equal = (
        side
        for rule in model.constraints
        for relation in rule.relations
        if relation.operator == "="
        for side in (relation.left, relation.right)
    )
    exact = {use.name for use in names_in(*equal)} - {name.name for whole in model.integers for name in whole.columns}
    integers = tuple(
        nodes.Integer((name,), f"date {name.name}", name.span) for name in model.dates if name.name in exact
    )
    model = replace(model, variables=(*model.variables, *added), integers=(*model.integers, *integers))
    return CodedData(model, table, saved, empty)


def _needed_factors(data: Data) -> Iterator[str]:
    """The factors with holes in rows where a term or a condition reads them."""
    model = data.model
    candidates = [name for name in data.factors if name not in data.variables]
    conditions = [
        statement.where for statement in (*model.equations, *model.constraints, *model.either_or, *model.skips)
    ]
    for node in (node for root in expressions_of(model) for node in walk(root)):
        conditions += [node.where] if isinstance(node, nodes.Aggregate) else []
        conditions += [node.condition] if isinstance(node, nodes.Indicator) else []
    in_terms = {atom.name for equation in model.equations for term in getattr(equation, "terms", ()) for atom in term}
    read = in_terms | {use.name for use in names_in(*conditions)}
    if not (candidates := [name for name in candidates if name in read and (data.categories(name)[0] < 0).any()]):
        return
    for group in data.split():
        holes = {name: group.categories(name)[0] < 0 for name in candidates}
        for condition in dict.fromkeys(conditions):
            try:
                rows = holds(condition, group)
            except ModelError:
                yield from (name for name in tested_columns(condition) if name in holes and holes[name].any())
                rows = np.ones(len(group), dtype=bool)
            for equation in (stated for stated in model.equations if stated.where == condition):
                names = {atom.name for term in getattr(equation, "terms", ()) for atom in term}
                yield from (name for name in names & set(holes) if (holes[name] & rows).any())


def tested_columns(condition: nodes.Condition | None) -> list[str]:
    """The names in a condition, except those that it compares with "", which asks whether the cell is empty."""
    asked = {
        use.name
        for node in (walk(condition) if condition else ())
        if isinstance(node, nodes.Compare | nodes.InSet)
        and any(isinstance(part, nodes.Text) and not part.value.strip() for part in walk(node))
        for use in names_in(node)
    }
    return [name for name in dict.fromkeys(use.name for use in names_in(condition)) if name not in asked]


def _spelled(value: float) -> str:
    return str(int(value)) if float(value).is_integer() else repr(float(value))


def _as_numbers(names: list[str]) -> list[float]:
    """[] unless every level is a number, and a different one."""
    try:
        numbers = [float(name) for name in names]
    except ValueError:
        return []
    return numbers if np.isfinite(numbers).all() and len(set(numbers)) == len(numbers) else []
