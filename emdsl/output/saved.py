"""A fit as versioned JSON, and back. docs/apply.md describes the format."""

from __future__ import annotations

import json
import os
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import emdsl
from emdsl.compile.coding import Reading, reading_of
from emdsl.errors import DataError, UsageError
from emdsl.family import WITHOUT_EQUATIONS, Parameters, load_family, methods
from emdsl.ir.system import System
from emdsl.notices import listing
from emdsl.output.records import finite
from emdsl.syntax import Model, parse, resolve_ranges, with_text_params

if TYPE_CHECKING:
    from emdsl.output.result import Result

FORMAT, VERSION = "emdsl fit", 2
FAMILIES_OF_VERSION_1 = {"ancova": "ancova.least_squares", "em": "em.normal"}


def fit_record(result: Result) -> dict[str, Any]:
    parts = []
    for part in result.parts:
        if part.parameters is None:
            raise UsageError("this result came from a saved fit, so there is no new fit to save")
        parts.append({"group": dict(part.group), "family": part.family, **part.parameters()})
    return {
        "format": FORMAT,
        "version": VERSION,
        "emdsl": emdsl.__version__,
        "model": result.model.source.text,
        "method": result.method,
        "params": dict(result.model.params),
        "text_params": dict(result.model.text_params),
        "columns": list(result.model.column_order),
        "point": result.settings.point,
        "censored_point": result.settings.censored_point,
        "ranges": {name: [finite(end) for end in ends] for name, ends in result.observed_ranges().items()},
        "reading": reading_of(result.source).to_record(),
        "parts": parts,
    }


@dataclass(frozen=True)
class SavedGroup:
    """The fit of a whole table, or of one `split by` group."""

    families: dict[str, Parameters]
    owners: dict[tuple[int | None, str], str]  # the family of each equation, by its line and response

    def parameters_for(self, system: System) -> tuple[str, Parameters]:
        """The family that fitted this system's equations, and its parameters."""
        if not system.equations:
            return WITHOUT_EQUATIONS, load_family(WITHOUT_EQUATIONS).load([])
        names = {}
        for equation in system.equations:
            if (name := self.owners.get((equation.line, equation.response.label))) is None:
                message = "this equation had no rows when the fit was saved, so it has no coefficients"
                raise DataError(f"line {equation.line}: {message}")
            names[name] = equation.line
        if len(names) > 1:
            raise DataError(
                f"lines {listing(map(str, names.values()))} were fitted apart, by different kinds of model, and a "
                "constraint links their cells in these rows. Use `emdsl solve` on them"
            )
        name = next(iter(names))
        return name, self.families[name]


@dataclass(frozen=True)
class SavedFit:
    model: Model
    method: str
    params: dict[str, float]
    point: str
    censored_point: str
    ranges: dict[str, tuple[float, float]]
    groups: dict[frozenset[tuple[str, str]], SavedGroup]
    reading: Reading

    def of_group(self, group: Mapping[str, str]) -> SavedGroup:
        return self.groups.get(frozenset(group.items()), SavedGroup({}, {}))


def read_fit(fit: Mapping[str, Any] | str | os.PathLike[str]) -> SavedFit:
    name = "the fit" if isinstance(fit, Mapping) else os.fspath(fit)
    record = fit if isinstance(fit, Mapping) else _load(name)
    if not isinstance(record, Mapping) or record.get("format") != FORMAT:
        raise DataError(f"{name} is not a saved fit; `emdsl solve --save FIT.json` writes one")
    if record.get("version") not in (1, VERSION):
        raise DataError(
            f"{name} has format version {record.get('version')!r}, and this emdsl reads 1 to {VERSION}; upgrade emdsl"
        )
    try:
        if record["method"] not in methods():
            raise ValueError(f"there is no method {record['method']!r}")
        record = _from_version_1(record) if record["version"] == 1 else record
        if (censored_point := record.get("censored_point", "mean")) not in ("mean", "median"):
            raise ValueError(f"`censored_point` is {censored_point!r}")
        model = with_text_params(parse(record["model"], f"the model in {name}"), record["text_params"])
        return SavedFit(
            resolve_ranges(model, record["columns"]),
            record["method"],
            {key: float(value) for key, value in record["params"].items()},
            record["point"],
            censored_point,
            {key: (_number(low), _number(high)) for key, (low, high) in record["ranges"].items()},
            _groups(record["parts"]),
            Reading.from_record(record.get("reading", {})),
        )
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise DataError(f"{name} is damaged: {cause}. Save the fit again") from error


def _load(path: str) -> Any:
    try:
        record = json.loads(sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes())
        # Names in models and tables have composed accents, so those here must too.
        return json.loads(unicodedata.normalize("NFC", json.dumps(record, ensure_ascii=False)))
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a saved fit: it is not JSON ({error})") from error


def _number(value: Any) -> float:
    return np.nan if value is None else float(value)


def _from_version_1(record: Mapping[str, Any]) -> dict[str, Any]:
    family = FAMILIES_OF_VERSION_1[record["method"]]
    parts = [{**part, "family": family} for part in record["parts"]]
    return {**record, "version": 2, "text_params": {}, "columns": [], "point": "median", "parts": parts}


def _groups(parts: Sequence[Mapping[str, Any]]) -> dict[frozenset[tuple[str, str]], SavedGroup]:
    by_group: dict[frozenset[tuple[str, str]], dict[str, list[Mapping[str, Any]]]] = {}
    for part in parts:
        by_group.setdefault(frozenset(part["group"].items()), {}).setdefault(part["family"], []).append(part)
    return {
        group: SavedGroup(
            {name: load_family(name).load(records) for name, records in by_family.items()},
            {
                (equation["line"], equation["response"]): name
                for name, records in by_family.items()
                for record in records
                for equation in record["equations"]
            },
        )
        for group, by_family in by_group.items()
    }
