"""What `solve` and `apply` return."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from emdsl.errors import UsageError
from emdsl.inference.estimates import Likelihood, PartFit, Regression
from emdsl.ir.kinds import LevelProbabilities
from emdsl.notices import Notice
from emdsl.output import kinds, records
from emdsl.output.cells import CellTable, observed_range
from emdsl.output.ranges import Ranges
from emdsl.settings import Settings
from emdsl.syntax import Model

if TYPE_CHECKING:
    from emdsl.compile.data import Data
    from emdsl.tables import Table


@dataclass(frozen=True)
class Part:
    """One separate problem: a `split by` group, or equations that share nothing with the others."""

    group: Mapping[str, str]
    family: str
    backend: str
    reason: str
    cell_count: int
    rss: float
    df: int
    regressions: Sequence[Regression]
    likelihood: Likelihood | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    parameters: Callable[[], dict[str, Any]] | None = None

    @staticmethod
    def of(group: Mapping[str, str], fit: PartFit) -> Part:
        return Part(
            group,
            fit.family,
            fit.backend,
            fit.reason,
            int((fit.system.cells.variable >= 0).sum()),
            float(fit.rss),
            int(fit.df),
            fit.regressions,
            fit.likelihood,
            fit.diagnostics,
            None if fit.fitted is None else fit.fitted.to_record,
        )


@dataclass(repr=False, eq=False)
class Result:
    """`data`, `cells`, `coefficients` and `constraints` are frames of the kind passed in, and polars for a file."""

    model: Model
    settings: Settings
    parts: list[Part]
    warnings: list[Notice]
    source: Data
    cell_table: CellTable
    describe_constraints: Callable[[bool], list[dict[str, Any]]]
    with_costs: bool = True  # each takes a fit of its own, made when the constraints are first looked at
    fit_seconds: float | None = None  # how long the fit took; None where a saved one was applied
    mean_over_median: Mapping[str, float] = field(default_factory=dict)  # for each column filled with medians
    cell_ranges: Ranges | None = None
    skipped: list[dict[str, Any]] = field(default_factory=list)  # cells left empty by on_conflict="skip"
    repaired: list[dict[str, Any]] = field(default_factory=list)  # observed cells changed by on_conflict="repair"
    level_probabilities: Sequence[LevelProbabilities] = ()
    written_model: str | None = None  # the model's text, where `solve` was given none and wrote it

    @property
    def method(self) -> str:
        return self.model.method

    @property
    def backend(self) -> str:
        """That of the part with the most cells."""
        return max(self.parts, key=lambda part: part.cell_count).backend if self.parts else "none"

    @property
    def rss(self) -> float:
        return float(sum(part.rss for part in self.parts))

    @property
    def df(self) -> int:
        return sum(part.df for part in self.parts)

    @property
    def cell_count(self) -> int:
        return len(self.cell_table) - int(self.cell_table.has("skipped").sum())

    @property
    def row_count(self) -> int:
        return len(self.source)

    @property
    def log_likelihood(self) -> float | None:
        return records.likelihood_record(self.parts).get("log_likelihood")

    @property
    def iterations(self) -> int | None:
        return records.likelihood_record(self.parts).get("iterations")

    @property
    def means(self) -> dict[str, float] | None:
        return records.likelihood_record(self.parts).get("means")

    @property
    def covariances(self) -> dict[str, dict[str, float]] | None:
        return records.likelihood_record(self.parts).get("covariances")

    @cached_property
    def table(self) -> Table:
        return kinds.with_fills(self.source, self.cell_table.by_column(self.source.variables))

    @cached_property
    def unfilled(self) -> dict[str, int]:
        """How many cells are still missing in each column that the model does not fill."""
        return unfilled_cells(self.source)

    def observed_ranges(self) -> dict[str, tuple[float, float]]:
        return {name: observed_range(self.source.numbers(name)) for name in self.source.variables}

    @cached_property
    def data(self) -> Any:
        """The filled table."""
        return self.table.to_native()

    @cached_property
    def cells(self) -> Any:
        """One row for each imputed cell. Rows count from 1."""
        return self.source.table.like(records.cell_columns(self.cell_table, self.source, self.cell_ranges))

    @cached_property
    def probabilities(self) -> Any:
        """One row for each level of each filled category, scale or yes/no cell."""
        return self.source.table.like(kinds.probability_columns(self.source, self.cell_table, self.level_probabilities))

    @cached_property
    def coefficients(self) -> Any:
        return self.source.table.like(records.coefficient_columns(self))

    @cached_property
    def constraint_records(self) -> list[dict[str, Any]]:
        return self.describe_constraints(self.with_costs)

    @cached_property
    def constraints(self) -> Any:
        return self.source.table.like(records.constraint_columns(self))

    def to_dict(self) -> dict[str, Any]:
        """The same as `--json` prints."""
        return records.result_record(self)

    def summary(self) -> str:
        from emdsl.output.summary import summary

        return summary(self)

    def write(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write the filled table, in the format that the extension names.

        Args:
            path: The file to write.
            force: Allow it to be one of the input files.
        """
        from emdsl.tables import render_table

        self._write(path, lambda: render_table(self.table, path), force)

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write the fit as JSON, for `apply`.

        Args:
            path: The file to write.
            force: Allow it to be one of the input files.
        """
        from emdsl.output.saved import fit_record

        self._write(path, lambda: records.to_json(fit_record(self)).encode(), force)

    def report(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file to write.
            force: Allow it to be one of the input files.
        """
        from emdsl.output.report import render_report

        self._write(path, lambda: render_report(self).encode(), force)

    def _write(self, path: str | os.PathLike[str], content: Callable[[], bytes], force: bool) -> None:
        from emdsl.tables import check_destinations, write_files

        if not isinstance(path, str | os.PathLike):
            raise UsageError(f"give the name of a file to write, not a {type(path).__name__}")
        check_destinations([path], [*self.source.table.sources, self.model.source.name], force)
        write_files({os.fspath(path): content()})

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"warning [{w.code}]: {w.message}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        from emdsl.output.summary import summary_html

        return summary_html(self)


def unfilled_cells(data: Data) -> dict[str, int]:
    filled = {data.table.resolve(name) for name in data.variables}
    return data.table.hole_counts([name for name in data.table.names if name not in filled], data.model.missing_codes)
