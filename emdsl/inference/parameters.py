"""One equation's parameters, as they are saved and as they are read back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from emdsl.ir.system import Equation
from emdsl.numerics.arrays import Floats


def equation_record(equation: Equation, estimates: Floats, variance: float, df: int) -> dict[str, Any]:
    """For least squares."""
    return {
        "line": equation.line,
        "response": equation.response.label,
        "coefficients": dict(zip(equation.names, estimates.tolist(), strict=True)),
        "baseline": [name for term in equation.terms for name in term.baseline],
        "variance": None if np.isnan(variance) else float(variance),
        "df": df,
        "inflation": 1.0,
        "scale": float(np.sqrt(variance)) if variance > 0 else 1.0,
    }


@dataclass(frozen=True)
class SavedEquation:
    line: int | None  # None for one that `method em` assumed
    response: str
    coefficients: dict[str, float]
    baseline: frozenset[str]
    variance: float  # NaN where the fit had no degrees of freedom; 0 for an exact identity
    df: float
    inflation: float
    scale: float
    # One row for each coefficient and a last one for the log variance; columns are shared within a part.
    root: Floats | None
    undetermined: Floats
    part: int
