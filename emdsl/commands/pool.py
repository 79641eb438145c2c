"""`emdsl.pool`: analyse each imputation, and combine the answers by Rubin's rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np

from emdsl.commands.draw import Draws
from emdsl.compile.data import Data
from emdsl.compile.spelling import similar_levels, unmatched_texts
from emdsl.errors import DataError, UsageError
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats
from emdsl.output.layout import Printable, Section, figure
from emdsl.output.records import SCHEMA, finite, group_text
from emdsl.pooling.formula import is_summary, regression_model, summaries
from emdsl.pooling.given import read_given
from emdsl.pooling.imputations import NUMBER, completed_tables, require_columns
from emdsl.pooling.regression import Regression, pool_regression
from emdsl.pooling.rubin import rubin
from emdsl.pooling.summaries import pool_summaries
from emdsl.pooling.survey import DesignColumns
from emdsl.settings import Settings
from emdsl.tables import ReadOptions, Table, open_table, table_from_columns

FAMILIES = ("linear", "logistic", "poisson")
_DIGITS = {"estimate": 6, "se": 4, "df": 4, "lower": 4, "upper": 4, "p": 2, "fmi": 2, "ratio": 4}


@dataclass(repr=False, eq=False)
class Pooled(Printable):
    """What `pool` returns. Each of `columns` is (terms,), and so is `groups` if there is a `by`."""

    formula: str
    imputations: int
    level: float
    terms: tuple[str, ...]
    columns: dict[str, Floats]
    warnings: list[Notice]
    source: Table
    analysis: str = "linear"  # one of FAMILIES, "summary" or "given"
    groups: tuple[dict[str, str], ...] = ()
    design: DesignColumns = field(default_factory=DesignColumns)
    design_based: bool = False
    event: str | None = None

    @cached_property
    def coefficients(self) -> Any:
        """A frame with each term's estimate, se, df, interval, p-value and fraction of missing information."""
        groups = {"group": [group_text(group) for group in self.groups]} if self.groups else {}
        return self.source.like({"term": list(self.terms), **groups, **self.columns})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "schema": SCHEMA,
            "formula": self.formula,
            "imputations": self.imputations,
            "level": self.level,
            "analysis": self.analysis,
            **vars(self.design),
            "design_based": self.design_based,
            "event": self.event,
            "coefficients": [
                {
                    "term": term,
                    **({"group": self.groups[at]} if self.groups else {}),
                    **{name: finite(values[at]) for name, values in self.columns.items()},
                }
                for at, term in enumerate(self.terms)
            ],
            "warnings": [vars(warning) for warning in self.warnings],
        }

    def sections(self) -> list[Section]:
        shown = [name for name in _DIGITS if name in self.columns and (name, self.analysis) != ("p", "summary")]
        by = list(self.groups[0]) if self.groups else []
        rows = [
            [
                term,
                *(self.groups[at][name] for name in by),
                *(figure(self.columns[name][at], _DIGITS[name]) for name in shown),
            ]
            for at, term in enumerate(self.terms)
        ]
        ratio = "odds ratio" if self.analysis == "logistic" else "rate ratio"
        headings = {"lower": f"{100 * self.level:g}% from", "upper": "to", "ratio": ratio}
        header = ["term", *by, *(headings.get(name, name) for name in shown)]
        kind = {"logistic": " (logistic)", "poisson": " (Poisson)"}.get(self.analysis, "")
        title = f"{self.formula or 'Estimates'}{kind}, pooled over {self.imputations:,} imputations"
        notes = ["fmi is the fraction of missing information"]
        if self.event:
            notes.append(f"the odds are those of {self.event}")
        if self.design.names:
            named = listing(f"{role} `{name}`" for role, name in vars(self.design).items() if name is not None)
            notes.append(f"the design has {named}")
        elif self.design_based:
            notes.append("standard errors are robust")
        return [Section(title, header, rows, "l" * (1 + len(by)) + "r" * len(shown), "\n".join(notes))]


def pool(
    draws: Any = None,
    formula: str | None = None,
    *,
    factors: Sequence[str] = (),
    level: float = 0.95,
    read: ReadOptions | None = None,
    family: str = "linear",
    exposure: str | None = None,
    weights: str | Literal[False] | None = None,
    strata: str | None = None,
    clusters: str | None = None,
    robust: bool = False,
    estimates: Any = None,
    variances: Any = None,
    df: float | None = None,
    terms: Sequence[str] | None = None,
) -> Pooled:
    """Combine an analysis over multiple imputations by Rubin's rules.

    Give either `draws` and a `formula`, or the `estimates` and `variances` of an analysis of your own.

    Args:
        draws: The result of `draw`, or a path or frame in its long layout.
        formula: A regression, such as "y ~ a + b", or summaries, such as "mean(y), share(g), sum(y) by region".
            Either may end with `where` and a condition.
        factors: Columns of numbers that a regression should treat as categories. Text columns always are.
        level: The confidence level of the intervals.
        read: How to read `draws`, if it is a file.
        family: "linear", "logistic" or "poisson".
        exposure: For "poisson", the column whose logarithm is the offset.
        weights: The column of survey weights. By default, the `sample weights` of the model that drew, if `draws` is
            the result of `draw`; False leaves them out.
        strata: The column that names each row's sampling stratum.
        clusters: The column that names each row's primary sampling unit, within its stratum.
        robust: Give a regression sandwich standard errors. Weights, strata or clusters imply them.
        estimates: One entry for each imputation: a number, an array, a dict or a pandas Series. Or a frame or array
            of shape (imputations, terms).
        variances: The squared standard errors, in the same form, or a covariance matrix for each imputation.
        df: The degrees of freedom that `estimates` would have with no missing data. By default, infinite.
        terms: Names for `estimates`, if they carry none.

    Returns:
        A table that prints. `coefficients` is its frame, `to_dict()` its JSON, and `warnings` its warnings.
    """
    Settings(level=level)  # checks it
    if estimates is not None or variances is not None:
        options = (factors, read, family != "linear", exposure, weights, strata, clusters, robust, formula)
        if draws is not None or any(options):
            raise UsageError("with `estimates` and `variances`, `pool` takes only `df`, `terms` and `level`")
        return _pool_given(estimates, variances, df, terms, level)
    if draws is None or df is not None or terms is not None:
        raise UsageError("give `draws` and a `formula`, or `estimates` and `variances` with any `df` and `terms`")
    if not isinstance(formula, str) or "\n" in formula.strip():
        raise UsageError('the formula is one line of text, such as "y ~ a + b" or "mean(y) by g"')
    if family not in FAMILIES:
        raise UsageError(f"--family must be one of {', '.join(FAMILIES)}, not `{family}`")
    if exposure is not None and family != "poisson":
        raise UsageError("--exposure needs --family poisson")
    if weights is None and isinstance(draws, Draws):
        weights = draws.sample_weights
    design = DesignColumns(None if weights is False else weights, strata, clusters)
    for role, name in (vars(design) | {"exposure": exposure}).items():
        if not isinstance(name, str | None):
            raise UsageError(f"`{role}` must be the name of a column")

    table = draws.table if isinstance(draws, Draws) else open_table(draws, read, [NUMBER])
    if table.resolve(NUMBER) is None:
        raise DataError(f"{table.source} has no column `.imp` that numbers the imputations; `emdsl draw` writes one")
    require_columns(table, [*design.names, exposure])
    if is_summary(formula):
        if factors or family != "linear" or robust:
            raise UsageError("--factor, --family and --robust are for a regression, and this formula has no `~`")
        return _pool_summaries(table, formula, design, level)
    factors = [factors] if isinstance(factors, str) else factors
    model, category = regression_model(formula, table, factors, [*design.names, *filter(None, [exposure])])
    regression = Regression(formula, family, category, exposure, design, bool(robust or design.names))
    source = Data(model, table)
    tables = completed_tables(source)
    found = pool_regression(regression, tables, level)
    warnings = _reading_notices(source) + found.warnings
    return Pooled(
        *(formula, len(tables), level, found.terms, found.columns, warnings, table),
        analysis=family,
        design=design,
        design_based=regression.design_based,
        event=found.event,
    )


def _pool_summaries(table: Table, formula: str, design: DesignColumns, level: float) -> Pooled:
    wanted = summaries(formula, table)
    source = Data(wanted.model, table)
    tables = completed_tables(source)
    found = pool_summaries(wanted, tables, design, level)
    warnings = _reading_notices(source) + found.warnings
    return Pooled(
        *(formula, len(tables), level, found.terms, found.columns, warnings, table),
        analysis="summary",
        groups=found.groups if wanted.by else (),
        design=design,
        design_based=bool(design.names),
    )


def _pool_given(estimates: Any, variances: Any, df: float | None, terms: Sequence[str] | None, level: float) -> Pooled:
    if df is not None and not (isinstance(df, Real) and df > 0):
        raise UsageError(f"`df` must be a positive number, not {df!r}")
    names, values, squared_errors = read_given(estimates, variances, terms)
    columns = rubin(values, squared_errors, np.inf if df is None else df, level)
    return Pooled("", len(values), level, names, columns, [], table_from_columns({"term": names}), analysis="given")


def _reading_notices(source: Data) -> list[Notice]:
    return [*(Notice("file", note) for note in source.table.notes), *similar_levels(source), *unmatched_texts(source)]
