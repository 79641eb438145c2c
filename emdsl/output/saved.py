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
from emdsl.errors import DataError, UsageError
from emdsl.inference.parameters import SavedEquation
from emdsl.numerics.arrays import Floats
from emdsl.output.records import finite
from emdsl.syntax import Model, parse

if TYPE_CHECKING:
    from emdsl.output.result import Result

FORMAT, VERSION = "emdsl fit", 1


def fit_record(result: Result) -> dict[str, Any]:
    parts = []
    for part in result.parts:
        if part.parameters is None:
            raise UsageError("this result came from a saved fit, so there is no new fit to save")
        parts.append({"group": dict(part.group), **part.parameters()})
    return {
        "format": FORMAT,
        "version": VERSION,
        "emdsl": emdsl.__version__,
        "model": result.model.source.text,
        "method": result.method,
        "params": dict(result.model.params),
        "ranges": {name: [finite(end) for end in ends] for name, ends in result.observed_ranges().items()},
        "parts": parts,
    }


@dataclass(frozen=True)
class SavedFit:
    model: Model
    method: str
    params: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    groups: list[tuple[dict[str, str], list[SavedEquation]]]

    def equations_of(self, group: Mapping[str, str]) -> list[SavedEquation] | None:
        found = [equations for own, equations in self.groups if own == group]
        return [equation for equations in found for equation in equations] if found else None


def read_fit(fit: Mapping[str, Any] | str | os.PathLike[str]) -> SavedFit:
    name = "the fit" if isinstance(fit, Mapping) else os.fspath(fit)
    record = fit if isinstance(fit, Mapping) else _load(name)
    if not isinstance(record, Mapping) or record.get("format") != FORMAT:
        raise DataError(f"{name} is not a saved fit; `emdsl solve --save FIT.json` writes one")
    if record.get("version") != VERSION:
        raise DataError(
            f"{name} has format version {record.get('version')!r}, and this emdsl reads {VERSION}; upgrade emdsl"
        )
    try:
        if record["method"] not in ("ancova", "em"):
            raise ValueError(f"there is no method {record['method']!r}")
        return SavedFit(
            parse(record["model"], f"the model in {name}"),
            record["method"],
            {key: float(value) for key, value in record["params"].items()},
            {key: (_number(low), _number(high)) for key, (low, high) in record["ranges"].items()},
            [(dict(part["group"]), _equations(part, index)) for index, part in enumerate(record["parts"])],
        )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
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


def _equations(part: Mapping[str, Any], index: int) -> list[SavedEquation]:
    entries = part["equations"]
    ends = np.cumsum([0, *(len(entry["coefficients"]) for entry in entries)])

    def rows(directions: Sequence[Sequence[float]], at: int) -> Floats:
        table = np.array(directions, dtype=float).reshape(len(directions), ends[-1] + len(entries)).T
        return np.vstack([table[ends[at] : ends[at + 1]], table[ends[-1] + at]])

    found = [
        SavedEquation(
            entry["line"],
            str(entry["response"]),
            {str(name): float(value) for name, value in entry["coefficients"].items()},
            frozenset(entry["baseline"]),
            _number(entry["variance"]),
            float(entry["df"]),
            float(entry["inflation"]),
            float(entry["scale"]),
            None if part["covariance_root"] is None else rows(part["covariance_root"], at),
            rows(part["undetermined"], at),
            index,
        )
        for at, entry in enumerate(entries)
    ]
    for own in found:
        numbers = [
            *own.coefficients.values(),
            own.df,
            own.undetermined.sum(),
            0 if own.root is None else own.root.sum(),
        ]
        if not np.isfinite(numbers).all() or own.variance < 0 or not (own.scale > 0 and own.inflation > 0):
            raise ValueError(f"a number for `{own.response}` is out of range")
    return found
