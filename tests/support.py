"""What many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emdsl

ROOT = Path(__file__).resolve().parent.parent
MODELS = ROOT / "models"
SHARED = ROOT.parent / "shared"
nan = np.nan

QCEW = """
label county, sector
var employment, establishments
factor naics, county

log(employment) ~ log(establishments) + naics + county  where establishments > 0
weights establishments

sum(employment) = sector_employment  by naics
sum(employment) = county_employment  by county
integer employment
"""


def shared(path):
    """A file that may not be shipped."""
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent: it is other people's data, and is not part of this repository")
    return SHARED / path


def shipped(name):
    return pd.read_csv(MODELS / f"{name}.csv")


def example(name, extra="", **options):
    (found,) = emdsl.examples(name)
    return emdsl.solve(found.model.read_text() + extra, found.data, **options)


def fit(text, data, **options):
    """`text` has `;` between its lines. Unless a backend is named, the one that loads fastest is used."""
    return emdsl.solve(text.replace("; ", "\n") + "\n", pd.DataFrame(data), **{"backend": "direct", **options})


def codes(result):
    return [warning.code for warning in result.warnings]


def message(result, code):
    return next(warning.message for warning in result.warnings if warning.code == code)


def regression_data(seed, rows=40, predictors=2, holes=6):
    """A frame whose first `holes` values of y are missing, and its design matrix."""
    generator = np.random.default_rng(seed)
    design = np.column_stack([np.ones(rows), generator.standard_normal((rows, predictors))])
    y = design @ generator.normal(2, 2, predictors + 1) + generator.standard_normal(rows)
    y[:holes] = nan
    return pd.DataFrame({"y": y, **{f"x{at}": design[:, at] for at in range(1, predictors + 1)}}), design


def joint_model(names, method="em"):
    listed = ", ".join(names)
    return f"var {listed}; {listed} ~ 1; method {method}"


def case(name):
    """The model's text and the table of a synthetic case in tests/cases."""
    folder = ROOT / "tests" / "cases" / name
    return (folder / "model.emm").read_text(), pd.read_csv(folder / "data.csv")
