"""The summary's table of the cells that `--on-conflict` left empty or changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from emdsl.output.layout import Section, figure

Record = Mapping[str, Any]


def conflict_section(skipped: Sequence[Record], repaired: Sequence[Record], most: int) -> Section:
    found = repaired or skipped
    if not found:
        return Section()
    values = ["old", "value"] if repaired else []
    rows = [
        [record["variable"], str(record["row"]), *(figure(record[key]) for key in values), "; ".join(record["rules"])]
        for record in found[:most]
    ]
    note = f"and {len(found) - most:,} more: --json lists them" if len(found) > most else ""
    title = "Observed cells that were changed" if repaired else "Cells left empty, where the constraints conflict"
    header = ["variable", "row", *(["was", "now"] if repaired else []), "rules"]
    return Section(title, header, rows, "lr" + "r" * len(values) + "l", note)
