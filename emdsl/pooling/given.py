"""Estimates and variances that the user found with an analysis of their own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from emdsl.errors import UsageError
from emdsl.numerics.arrays import Floats


def read_given(estimates: Any, variances: Any, terms: Sequence[str] | None) -> tuple[tuple[str, ...], Floats, Floats]:
    """The terms' names, and the estimates and variances, both (imputations, terms). Names, if any, are matched."""
    estimates, variances = _by_imputation(estimates, "estimates"), _by_imputation(variances, "variances")
    if len(estimates) != len(variances) or len(estimates) < 2:
        raise UsageError(
            "`estimates` and `variances` need one entry for each of at least 2 imputations, "
            f"and have {len(estimates)} and {len(variances)}"
        )
    keys = list(estimates[0].keys()) if hasattr(estimates[0], "keys") else None
    width = len(keys) if keys is not None else np.size(estimates[0])
    arrays = [
        np.array([_vector(entry, keys, width, role, at) for at, entry in enumerate(entries)])
        for role, entries in (("estimates", estimates), ("variances", variances))
    ]
    if terms is not None:
        terms = [terms] if isinstance(terms, str) else list(terms)
        if len(terms) != width:
            raise UsageError(f"`terms` has {len(terms)} names for {width} estimates")
    names = terms or keys or (["estimate"] if width == 1 else [f"estimate {at + 1}" for at in range(width)])
    return tuple(map(str, names)), arrays[0], arrays[1]


def _by_imputation(given: Any, role: str) -> list[Any]:
    if hasattr(given, "iter_rows"):  # polars
        return list(given.iter_rows(named=True))
    if hasattr(given, "iterrows"):  # pandas
        return [row for _, row in given.iterrows()]
    if isinstance(given, str | dict) or not np.iterable(given):
        raise UsageError(f"`{role}` must be a list, an array or a frame, with one entry or row for each imputation")
    return list(given)


def _vector(entry: Any, keys: list[Any] | None, width: int, role: str, at: int) -> Floats:
    """(terms,): one imputation's values. Of a covariance matrix, the diagonal is taken."""
    place = f"`{role}` of imputation {at + 1}"
    if hasattr(entry, "keys"):
        if keys is None and role == "estimates":
            raise UsageError(f"{place} has names, and those of imputation 1 have none")
        if keys is not None and (odd := set(entry.keys()) ^ set(keys)):
            raise UsageError(f"{place} and the first estimates do not both hold the term `{min(map(str, odd))}`")
        is_matrix = role == "variances" and np.ndim(entry) == 2
        entry = [entry[key][key] if is_matrix else entry[key] for key in keys or entry.keys()]
    try:
        values = np.atleast_1d(np.asarray(entry, dtype=float))
    except (TypeError, ValueError):
        raise UsageError(f"{place} must be numbers") from None
    if role == "variances" and values.shape == (width, width):
        values = np.diag(values)
    if values.shape != (width,) or not width:
        raise UsageError(f"{place} has the shape {values.shape}, where ({max(width, 1)},) was expected")
    if not np.isfinite(values).all() or (role == "variances" and (values < 0).any()):
        raise UsageError(f"{place} must be finite{' and not negative' if role == 'variances' else ''}")
    return values
