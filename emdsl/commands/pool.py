"""`emdsl.pool`: Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtr

from emdsl.commands.draw import Draws
from emdsl.compile.bind import bind
from emdsl.compile.data import Data
from emdsl.errors import DataError, EstimationError, UsageError
from emdsl.families.least_squares.fit import fit_ancova
from emdsl.inference.estimates import PartFit
from emdsl.inference.hessian import t_quantile
from emdsl.notices import Notice, count, listing
from emdsl.numerics.arrays import Floats
from emdsl.output.layout import Printable, Section, figure
from emdsl.output.records import SCHEMA, finite
from emdsl.pipeline.run import reading_notices
from emdsl.settings import Settings
from emdsl.syntax import Model, nodes, parse, quote_name
from emdsl.tables import ReadOptions, Table, open_table

_NAME = re.compile(r"`((?:[^`]|``)+)`|\"[^\"]*\"|'[^']*'|([^\W\d]\w*)(?!\w|\s*\()|(?<![\w.])(\.)(?![\w.])")


@dataclass(repr=False, eq=False)
class Pooled(Printable):
    formula: str
    imputations: int
    level: float
    terms: tuple[str, ...]
    columns: dict[str, Floats]
    warnings: list[Notice]
    source: Table

    @cached_property
    def coefficients(self) -> Any:
        """A frame with each term's estimate, se, df, interval, p-value and fraction of missing information."""
        return self.source.like({"term": list(self.terms), **self.columns})

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "formula": self.formula,
            "imputations": self.imputations,
            "level": self.level,
            "coefficients": [
                {"term": term, **{name: finite(values[at]) for name, values in self.columns.items()}}
                for at, term in enumerate(self.terms)
            ],
            "warnings": [vars(warning) for warning in self.warnings],
        }

    def sections(self) -> list[Section]:
        digits = {"estimate": 6, "se": 4, "df": 4, "lower": 4, "upper": 4, "p": 2, "fmi": 2}
        rows = [
            [term, *(figure(self.columns[name][at], digits[name]) for name in digits)]
            for at, term in enumerate(self.terms)
        ]
        header = ["term", "estimate", "se", "df", f"{100 * self.level:g}% from", "to", "p", "fmi"]
        title = f"{self.formula}, pooled over {self.imputations:,} imputations"
        return [Section(title, header, rows, "lrrrrrrr", "fmi is the fraction of missing information")]


def pool(
    draws: Any, formula: str, *, factors: Sequence[str] = (), level: float = 0.95, read: ReadOptions | None = None
) -> Pooled:
    """`draws` is the result of `draw`, or a table in its layout. Text columns and `factors` are categories."""
    settings = Settings(backend="direct", level=level)
    table = draws.table if isinstance(draws, Draws) else open_table(draws, read, [".imp"])
    if table.resolve(".imp") is None:
        raise DataError(f"{table.source} has no column `.imp` that numbers the imputations; `emdsl draw` writes one")
    model = _model(formula, table, [factors] if isinstance(factors, str) else factors)
    source = Data(model, table)
    groups = [group for group in source.split() if group.numbers(".imp")[0] != 0]
    if len(groups) < 2:
        raise DataError(f"pooling needs at least 2 imputations, and {table.source} has {len(groups)}")
    fits = [_fit(group, settings) for group in groups]
    terms = fits[0].regressions[0].terms
    if any(fit.regressions[0].terms != terms for fit in fits):
        raise DataError(
            "the imputations do not all hold the same factor levels, so their coefficients cannot be pooled"
        )
    estimates, errors = (np.array([getattr(fit.regressions[0], name) for fit in fits]) for name in ("estimate", "se"))
    if (df := min(fit.df for fit in fits)) <= 0:
        raise EstimationError(f"`{formula}` has {count(len(terms), 'coefficient')}, which leaves no degrees of freedom")
    warnings = reading_notices(source)
    if (aliased := np.isnan(errors).any(axis=0)).any():
        estimates[:, aliased] = np.nan
        names = listing(f"`{term}`" for term, lost in zip(terms, aliased, strict=True) if lost)
        warnings.append(Notice("not_unique", f"the data cannot tell the effects of {names} apart"))
    return Pooled(formula, len(fits), level, terms, rubin(estimates, errors**2, df, level), warnings, table)


def _model(formula: str, table: Table, factors: Sequence[str]) -> Model:
    if not isinstance(formula, str) or "\n" in formula.strip():
        raise UsageError('the formula is one line of text, such as "y ~ a + b"')
    names: dict[str, None] = {}
    for quoted, plain, dot in _NAME.findall(re.split(r"\bwhere\b", formula)[0] or formula):
        found = (
            [name for name in table.names if name not in (".imp", ".id")]
            if dot
            else [quoted.replace("``", "`") or plain]
        )
        names |= dict.fromkeys(filter(None, found))
    if unused := [name for name in factors if name not in names]:
        raise UsageError(f"--factor names `{unused[0]}`, which is not in the formula")
    lines = [formula.strip(), "split by `.imp`"]
    for name in names:
        is_factor = name in factors or (table.resolve(name) is not None and table.kind(name) in ("text", "date"))
        lines.append(f"{'factor' if is_factor else 'var'} {quote_name(name)}")
    if absent := [name for name in names if table.resolve(name) is None]:
        raise DataError(f"{table.source} has no column `{absent[0]}`; its columns are {listing(table.names, most=20)}")
    model = parse("\n".join(lines), "<formula>")
    if len(model.equations) != 1 or isinstance(model.equations[0], nodes.TwoWay):
        raise UsageError('the formula must be one regression with one response, such as "y ~ a + b"')
    return model


def _fit(group: Data, settings: Settings) -> PartFit:
    for name in group.variables:
        if np.isnan(values := group.numbers(name)).any():
            row = group.rows[np.argmax(np.isnan(values))] + 1
            raise DataError(
                f"row {row}: `{name}` is missing in imputation {group.group['.imp']}. Add it to the model that draws"
            )
    system = bind(group)[0]
    if not system.equations:
        raise DataError(f"`where` selects no row of imputation {group.group['.imp']}")
    return fit_ancova(system, settings)


def rubin(estimates: Floats, variances: Floats, complete_df: float, level: float) -> dict[str, Floats]:
    """One row of `estimates` and of `variances` for each imputation."""
    m = len(estimates)
    estimate, within, between = estimates.mean(axis=0), variances.mean(axis=0), estimates.var(axis=0, ddof=1)
    total = within + (1 + 1 / m) * between
    with np.errstate(all="ignore"):
        share = np.where(total > 0, 1 - within / total, 0.0 * total)
        observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
        df = 1 / (share**2 / (m - 1) + 1 / observed_df)
        se = np.sqrt(total)
        half, p = t_quantile((1 + level) / 2, df) * se, 2 * stdtr(df, -np.abs(estimate / se))
    return {
        "estimate": estimate,
        "se": se,
        "df": df,
        "lower": estimate - half,
        "upper": estimate + half,
        "p": p,
        "fmi": share + (1 - share) * 2 / (df + 3),
        "within": within,
        "between": between,
    }
