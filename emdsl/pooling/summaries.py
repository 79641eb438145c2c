"""Means, shares and totals by group on each imputation, pooled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from emdsl.compile.conditions import holds
from emdsl.compile.data import Data
from emdsl.compile.design import moments
from emdsl.errors import DataError
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats, Ints
from emdsl.output.records import group_text
from emdsl.pooling.formula import Statistic, Summaries
from emdsl.pooling.imputations import complete_categories, complete_numbers, selected_rows, subset
from emdsl.pooling.rubin import rubin, wilson_interval
from emdsl.pooling.survey import DesignColumns, SurveyDesign

MOST_LEVELS = 200  # beyond this, `share` was surely given a measurement


@dataclass(frozen=True)
class PooledSummaries:
    terms: tuple[str, ...]
    groups: tuple[dict[str, str], ...]  # one for each term
    columns: dict[str, Floats]  # each (terms,)
    warnings: list[Notice]


@dataclass(frozen=True)
class _Sample:
    """The selected rows of one imputation."""

    data: Data
    survey: SurveyDesign
    rows: Ints  # (selected,): positions in the survey
    group: Ints  # (selected,)
    clusters: Ints  # (groups,): how many hold rows of each group
    strata: Ints  # (groups,)


def pool_summaries(wanted: Summaries, tables: list[Data], survey: DesignColumns, level: float) -> PooledSummaries:
    samples, groups = _samples(wanted, tables, survey)
    terms, blocks = [], []
    for statistic in wanted.statistics:
        for term, values in _columns(statistic, samples):
            terms += [term] * len(groups)
            blocks.append(_pool(statistic, samples, values, survey, level))
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    groups *= len(blocks)

    def named(chosen: Ints) -> str:
        return listing(dict.fromkeys(group_text(groups[at]) or "the table" for at in chosen))

    warnings, is_empty = [], np.isnan(columns["estimate"])
    if len(empty := np.flatnonzero(is_empty)):
        message = f"some imputations put no row in {named(empty)}, which leaves no mean or share to pool"
        warnings.append(Notice("empty_group", message))
    if len(single := np.flatnonzero(np.isnan(columns["se"]) & ~is_empty)):
        unit = "row" if survey.clusters is None else "cluster"
        message = f"one {unit} gives no standard error, and that is all there is of {named(single)}"
        warnings.append(Notice("no_degrees_of_freedom", message))
    return PooledSummaries(tuple(terms), tuple(groups), columns, warnings)


def _samples(
    wanted: Summaries, tables: list[Data], columns: DesignColumns
) -> tuple[list[_Sample], list[dict[str, str]]]:
    """Groups are numbered over all imputations together, since a `by` column may itself be imputed."""
    surveys = [SurveyDesign.read(data, columns) for data in tables]
    rows = [selected_rows(data, wanted.where, survey.weights) for data, survey in zip(tables, surveys, strict=True)]
    parts = [subset(data, chosen) for data, chosen in zip(tables, rows, strict=True)]
    group, first = np.zeros(sum(map(len, rows)), dtype=np.int64), np.zeros(1, dtype=np.int64)
    codes = {name: np.concatenate([complete_categories(part, name)[0] for part in parts]) for name in wanted.by}
    levels = {name: tables[0].categories(name)[1] for name in wanted.by}
    for name in wanted.by:
        _, first, group = np.unique(group * len(levels[name]) + codes[name], return_index=True, return_inverse=True)
    groups = [{name: levels[name][codes[name][at]] for name in wanted.by} for at in first]
    numbers = np.split(group, np.cumsum([len(chosen) for chosen in rows])[:-1])
    samples = [
        _Sample(part, survey, chosen, numbered, *survey.counts(chosen, numbered, len(groups)))
        for part, survey, chosen, numbered in zip(parts, surveys, rows, numbers, strict=True)
    ]
    return samples, groups


def _columns(statistic: Statistic, samples: list[_Sample]) -> Iterator[tuple[str, list[Floats]]]:
    """Each term of a statistic, with the values, (selected,) for each imputation, whose mean or sum it is."""
    term, name = f"{statistic.function}({statistic.text})", statistic.column
    if name is None:
        yield term, [holds(statistic.condition, sample.data).astype(float) for sample in samples]
    elif statistic.function != "share":
        if samples[0].data.table.kind(name) == "text" and len(samples[0].data.categories(name)[1]) <= MOST_LEVELS:
            try:
                samples[0].data.numbers(name)
            except DataError as error:
                raise DataError(f'{error}\nFor a column of categories, use "share({statistic.text})"') from None
        values = [complete_numbers(sample.data, name) for sample in samples]
        for numbers in values:
            moments(numbers, name)  # refuses values too large to square
        yield term, values
    else:
        codes = [complete_categories(sample.data, name)[0] for sample in samples]
        present, levels = np.unique(np.concatenate(codes)), samples[0].data.categories(name)[1]
        if len(present) > MOST_LEVELS:
            raise DataError(
                f"`{name}` takes {len(present):,} values, too many for a share of each; "
                f'give a condition, such as "share({statistic.text} > 0)"'
            )
        for code in present:
            yield f"share({statistic.text}[{levels[code]}])", [(column == code).astype(float) for column in codes]


def _pool(
    statistic: Statistic, samples: list[_Sample], values: list[Floats], survey: DesignColumns, level: float
) -> dict[str, Floats]:
    """Columns of shape (groups,)."""
    estimator = _total if statistic.function == "sum" else _mean
    estimates, variances = np.array([estimator(*pair, survey) for pair in zip(samples, values, strict=True)]).swapaxes(
        0, 1
    )
    # A total that a constraint fixes differs between imputations by rounding error alone.
    fixed = np.ptp(estimates, axis=0) <= 1e-13 * np.abs(estimates[0])
    estimates[:, fixed] = estimates[0, fixed]
    df = np.maximum(np.min([sample.clusters - sample.strata for sample in samples], axis=0), 1).astype(float)
    if statistic.function == "sum" and survey.weights is None:
        df[:] = np.inf
    pooled = rubin(estimates, variances, df, level)
    if statistic.function == "share" or (statistic.function == "mean" and statistic.column is None):
        sizes = np.mean([_effective_sizes(sample) for sample in samples], axis=0)
        pooled["lower"], pooled["upper"] = wilson_interval(pooled, sizes, level)
    return pooled


def _sums(sample: _Sample, values: Floats | float) -> Floats:
    """(groups,): the weighted sums."""
    return np.bincount(sample.group, sample.survey.weights[sample.rows] * values, len(sample.clusters)).astype(float)


def _total(sample: _Sample, values: Floats, survey: DesignColumns) -> tuple[Floats, Floats]:
    """The Horvitz-Thompson total and its variance, both (groups,). With no weights, the table is the population."""
    totals = _sums(sample, values)
    if survey.weights is None:
        return totals, np.zeros(len(totals))
    influence = sample.survey.weights[sample.rows] * values
    return totals, sample.survey.variances(sample.rows, influence, sample.group, len(totals))


def _mean(sample: _Sample, values: Floats, survey: DesignColumns) -> tuple[Floats, Floats]:
    """The Hájek mean and its variance, both (groups,). With no design, the variance is s^2 / n within each group."""
    with np.errstate(all="ignore"):
        sizes = _sums(sample, 1.0)
        means = _sums(sample, values) / sizes
        deviations = values - means[sample.group]
        if survey.names:
            influence = sample.survey.weights[sample.rows] * deviations / sizes[sample.group]
            variances = sample.survey.variances(sample.rows, influence, sample.group, len(means))
        else:
            variances = _sums(sample, deviations**2) / (sizes * (sizes - 1))
    return means, np.where(sample.clusters > 1, variances, np.nan)


def _effective_sizes(sample: _Sample) -> Floats:
    """(groups,): Kish's effective sample size."""
    with np.errstate(invalid="ignore"):
        return _sums(sample, 1.0) ** 2 / _sums(sample, sample.survey.weights[sample.rows])
