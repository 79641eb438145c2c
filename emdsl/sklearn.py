"""emdsl as a scikit-learn transformer."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from emdsl.commands.apply import apply
from emdsl.commands.inputs import ModelLike, as_model
from emdsl.commands.solve import solve
from emdsl.errors import EmdslError, EstimationError, require
from emdsl.output.result import Result
from emdsl.output.saved import fit_record, read_fit
from emdsl.syntax import quote_name
from emdsl.tables import Table, open_table

require("sklearn", "sklearn", "emdsl.sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class ImputationWarning(UserWarning):
    """One of a result's warnings."""


class ImputationError(EmdslError, ValueError):
    """No estimate. It is a ValueError too, as scikit-learn expects of bad input."""

    exit_status = EstimationError.exit_status


@cache
def _value_error_class(kind: Any) -> Any:
    """A class that `except kind` and `except ValueError` both catch."""

    def reduce(error: EmdslError) -> tuple[Any, ...]:  # so that it survives the way back from a worker of joblib
        return _as_value_error, (kind, error.args, vars(error))

    return type(kind.__name__, (kind, ValueError), {"__reduce__": reduce, "__module__": kind.__module__})


def _as_value_error(kind: type, args: tuple[Any, ...], attributes: dict[str, Any]) -> EmdslError:
    error = _value_error_class(kind).__new__(_value_error_class(kind))
    error.args = args
    vars(error).update(attributes)
    return error


@contextmanager
def _errors_are_value_errors() -> Iterator[None]:
    try:
        yield
    except EmdslError as error:
        if isinstance(error, ValueError):
            raise
        twin = _as_value_error(type(error), error.args, vars(error))
        raise twin.with_traceback(error.__traceback__) from error.__cause__


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fits a model to the training rows, and fills other rows from that fit.

    With no `model`, all columns are numeric and jointly normal (`method em`). The columns of an array are called x0,
    x1 and so on. Bounds and row rules hold in every transform; totals inform the fit, and hold in a transform only
    with `totals`. A frame with text columns comes back as a frame, any other input as an array. Every error that
    emdsl raises here is a ValueError too.

    Args:
        model: A path, a text of several lines, or the result of `parse` or `load`.
        method: Overrides the model's `method` line.
        backend: The optimiser: "auto", or a name from `backends()`.
        params: New values for the model's `param` lines.
        totals: Enforce the model's totals on the rows of each transform too.
    """

    def __init__(
        self,
        model: ModelLike | None = None,
        *,
        method: str | None = None,
        backend: str = "auto",
        params: Mapping[str, float] | None = None,
        totals: bool = False,
    ) -> None:
        self.model = model
        self.method = method
        self.backend = backend
        self.params = params
        self.totals = totals

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @_errors_are_value_errors()
    def fit(self, X: Any, y: Any = None) -> Imputer:
        """Fit the model to the training rows.

        Args:
            X: An array or frame, (rows, columns).
            y: Ignored.
        """
        table = self._table(X, reset=True)
        model = as_model(_joint_normal(table) if self.model is None else self.model, self.method, self.params)
        try:
            result = solve(model, table, backend=self.backend, costs=False)
        except EstimationError as error:
            raise ImputationError(f"{error} (n_samples={table.n_rows})") from error
        _warn(result)
        self.fit_ = fit_record(result)
        return self

    @_errors_are_value_errors()
    def transform(self, X: Any) -> Any:
        """Fill the missing cells from the fit.

        Args:
            X: An array or frame, (rows, columns), with the columns of the fit.
        """
        check_is_fitted(self)
        result = apply(read_fit(self.fit_), self._table(X, reset=False), totals=self.totals, backend=self.backend)
        _warn(result)
        if self.model is not None and _has_text(X):
            return result.data
        return np.column_stack([result.table.numeric(name) for name in result.table.names])

    def _table(self, X: Any, reset: bool) -> Table:
        if self.model is not None and _has_text(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return open_table(X)
        values = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        names = getattr(self, "feature_names_in_", [f"x{index}" for index in range(values.shape[1])])
        return open_table(dict(zip(names, np.ascontiguousarray(values.T), strict=True)))


def _has_text(X: Any) -> bool:
    import narwhals

    if not narwhals.dependencies.is_into_dataframe(X):
        return False
    return not all(kind.is_numeric() for kind in narwhals.from_native(X).schema.values())


def _joint_normal(table: Table) -> str:
    names = ", ".join(map(quote_name, table.names))
    return f"var {names}\n{names} ~ 1\nmethod em\n"


def _warn(result: Result) -> None:
    for notice in result.warnings:
        if notice.code != "totals_skipped":  # the `totals` argument settles that
            warnings.warn(f"[{notice.code}] {notice.message}", ImputationWarning, stacklevel=3)
