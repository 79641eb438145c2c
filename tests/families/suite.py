"""What a family's file of cases is written with. test_families.py holds the checks, and docs/families.md explains them.

A file in cases/ defines `FAMILY`, the entry point's name; `CASES`, a list of `Case`; and `REFUSALS`, a list of
`Refusal`. Keep tables to about 100 rows and a few dozen holes, since each case is fitted a dozen times.
"""

import os
import runpy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

MORE_CASES = "EMDSL_FAMILY_CASES"  # the path of a file of cases, for a family in another package


@dataclass(frozen=True)
class Case:
    """A model that goes to the family. Its lines may be separated by `; `."""

    name: str
    model: str
    data: pd.DataFrame
    # The model's constraints, restated: it takes a filled table, and gives a truth value or one for each row or group.
    holds: Callable | None = None
    # False where the value is not a mean, as for least squares at a bound. Draws are then not compared with it.
    reports_mean: bool = True
    # Constraints too loose to matter. By default a bound, a total and a rule across columns are made up.
    idle: Sequence[str] | None = None
    # Takes a filled table, and gives {column: rows} for the cells that must stay empty.
    skipped: Callable | None = None
    draws: int = 200


@dataclass(frozen=True)
class Refusal:
    """A model and table that are refused before any fit, with an error that matches the pattern `said`."""

    said: str
    model: str
    data: pd.DataFrame


def case_files():
    """The contents of each file of cases, by family."""
    paths = [*sorted(Path(__file__).with_name("cases").glob("*.py")), *filter(None, [os.environ.get(MORE_CASES)])]
    return {found["FAMILY"]: found for found in map(runpy.run_path, map(str, paths))}


def synthetic_table(rows=100, seed=0, holes=("y",), share=0.12):
    """Normal `x`, `y` and `z`, a lognormal `size`, a factor `g`, and the true totals of `y` and `size` by `g`."""
    generator = np.random.default_rng(seed)
    noise = generator.standard_normal((4, rows))
    frame = pd.DataFrame({"g": np.resize(list("abc"), rows), "x": 10 + 2 * noise[0]})
    frame["y"] = 5 + 1.5 * frame.x + 2 * (frame.g == "b") + 3 * noise[1]
    frame["z"] = 40 + frame.y - frame.x + 4 * noise[2]
    frame["size"] = np.exp(1 + 0.2 * frame.x + 0.4 * noise[3])
    for name in ("y", "size"):
        frame[f"{name}_total"] = frame.groupby("g")[name].transform("sum")
    for name in holes:
        frame.loc[generator.choice(rows, round(share * rows), replace=False), name] = np.nan
    return frame


def meets_totals(name):
    """A `holds` for `sum(NAME) = NAME_total by g`."""
    return lambda filled: np.isclose(filled.groupby("g")[name].transform("sum"), filled[f"{name}_total"], rtol=1e-9)
