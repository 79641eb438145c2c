"""`--report`: one self-contained HTML page."""

from __future__ import annotations

import os
import re
from copy import copy
from dataclasses import replace
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np

import emdsl
from emdsl.compile.coding import Levels, dates_of, levels_of
from emdsl.errors import require
from emdsl.notices import count, listing
from emdsl.numerics.arrays import Floats, Ints
from emdsl.output import overview, summary
from emdsl.output.accuracy import LINE, MEAN, MODEL, Accuracy, measure_accuracy
from emdsl.output.cells import FLAGS, CellTable
from emdsl.output.conflicts import conflict_section
from emdsl.output.dependence import chosen_series, variance_section
from emdsl.output.layout import Section, as_html
from emdsl.output.ranges import Ranges
from emdsl.output.residuals import residual_points

if TYPE_CHECKING:
    from emdsl.output.result import Result

MOST_PICTURES = 12  # of each kind
MOST_STRIPS = 40
MOST_ROWS = 200
LINES_IN_VIEW = 15  # of a table, before it scrolls
MOST_BARS = 10
MOST_WARNINGS = 50
FLAG_MEANINGS = {
    "at_bound": "held at a limit that a rule sets",
    "deduced": "follows from the rules alone",
    "undetermined": "arbitrary, since other values fit equally well",
    "extrapolated": "outside the range of the column's known values",
    "skipped": "left empty, since the question does not apply",
}


def render_report(result: Result) -> str:
    jinja = require("jinja2", "report", "the report")
    require("matplotlib", "report", "the report")
    environment = jinja.Environment(autoescape=True, undefined=jinja.StrictUndefined)
    environment.filters["prose"] = _prose
    template = environment.from_string(files("emdsl.output").joinpath("report.j2").read_text("utf-8"))
    accuracy, listed = measure_accuracy(result), _with_listed_cells(result)
    return template.render(
        version=emdsl.__version__,
        table=_table_name(result),
        filled_cells=count(result.cell_count, "cell"),
        level=overview.level_text(result),
        filled=list(overview.what_was_filled(result)),
        left=list(overview.what_was_left(result)),
        accurate=list(overview.how_accurate(result, accuracy)),
        distrust=list(overview.what_to_distrust(result, accuracy)),
        estimated=bool(result.cell_count > result.cell_table.has("deduced").sum()),
        scores=_scores(result, accuracy),
        test_method=overview.accuracy_method(accuracy),
        **_pictures(result),
        has_total_rows=bool(result.model.totals),
        has_ranges=result.cell_ranges is not None,
        patterns=_table(_patterns(result)),
        cells=_table(_cell_section(listed)),
        cells_are_some=listed.cell_count < result.cell_count,
        cells_scroll=len(listed.cell_table) > LINES_IN_VIEW,
        has_levels=bool(levels_of(result.source)),
        flags={flag: FLAG_MEANINGS.get(flag, "") for flag in FLAGS if listed.cell_table.has(flag).any()},
        conflicts=_table(conflict_section(result.skipped, result.repaired, MOST_ROWS)),
        warnings=result.warnings[:MOST_WARNINGS],
        more_warnings=len(result.warnings[MOST_WARNINGS:]),
        model=highlighted_lines(result.model.source.text),
        constraints=_table(summary.constraint_section(result, MOST_ROWS)),
        fit=summary.fit_lines(result),
        coefficients=_table(summary.coefficient_section(result, MOST_ROWS)),
        variances=_table(variance_section(result, MOST_ROWS)),
    )


def highlighted_lines(model: str) -> list[str]:
    """Escaped HTML, in the classes that Pygments gives to each kind of token."""
    from pygments import highlight
    from pygments.formatters import HtmlFormatter

    from emdsl.highlighting import EmmLexer

    # Blank lines at the top stay, since warnings cite lines by number.
    return str(highlight(model.rstrip(), EmmLexer(stripnl=False), HtmlFormatter(nowrap=True))).split("\n")[:-1]


def _table_name(result: Result) -> str:
    """Without its folders, which mean nothing to whoever is sent the page."""
    table = result.source.table
    return os.path.basename(table.source) if os.path.isfile(table.source) else table.source


def _prose(text: str) -> Any:
    """Escaped HTML, with what stands in backticks set as code."""
    from markupsafe import Markup, escape

    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _table(section: Section) -> str:
    return as_html([section]) if section.rows or section.note else ""


def _scores(result: Result, accuracy: Accuracy) -> list[dict[str, Any]]:
    """The test's bars for each column, from the one with the most fills."""
    rows, filled = [], overview.filled_counts(result)
    for name, score in sorted(accuracy.columns.items(), key=lambda pair: -filled[pair[0]]):
        longest = max(score.errors.values()) or 1.0
        names = {MODEL: "fills", MEAN: "commonest" if score.has_levels else "mean", LINE: "line"}
        bars = [
            (
                approach == MODEL,
                label,
                score.errors[approach] / longest,
                overview.error_text(result, name, score, approach),
            )
            for approach, label in names.items()
            if approach in score.errors
        ]
        coverage = "" if score.coverage is None else f"{score.coverage:.0%}"
        rows.append({"name": name, "cells": count(score.cells, "cell"), "bars": bars, "coverage": coverage})
    return rows


def _pictures(result: Result) -> dict[str, Any]:
    from emdsl.output import figures

    source, counts, in_use = result.source, overview.filled_counts(result), overview.rows_in_use(result)
    levels, dates = levels_of(source), dates_of(source)
    filled = result.cell_table.take(~result.cell_table.has("skipped"))
    most_first = sorted(counts, key=lambda name: -counts[name])
    in_strips = set(most_first[:MOST_STRIPS])
    pictured = {
        *[name for name in most_first if name not in levels][:MOST_PICTURES],
        *[name for name in most_first if name in levels][:MOST_STRIPS],
    }
    strips, panels = [], []
    with figures.plain_style():
        for at, name in enumerate(source.variables):
            if name not in in_strips and name not in pictured:
                continue
            cells, values = filled.take(filled.variable == at), source.numbers(name)[in_use]
            observed = values[~np.isnan(values)]
            if name in in_strips:
                places = np.searchsorted(in_use, cells.row)
                left = np.setdiff1d(np.flatnonzero(np.isnan(values)), places)
                share = len(cells) / len(in_use)
                amount = f"{len(cells):,} ({f'{share:.0%}' if share >= 0.01 else '<1%'})"
                strips.append(
                    {"name": name, "count": amount, "image": figures.missing_strip(places, left, len(in_use))}
                )
            if name in pictured and name in levels:
                panels.append({"name": name, "bars": level_bars(levels[name], observed, cells.value)})
            elif name in pictured:
                unit = dates[name].unit if name in dates else None
                histogram = figures.distributions(observed, cells.value, unit)
                intervals = figures.intervals(cells.row, cells.value, cells.lower, cells.upper, unit)
                panels.append({"name": name, "histogram": histogram, "intervals": intervals})
        series = [{"name": points.name, "image": figures.series(points)} for points in chosen_series(result)]
        residuals = [
            {"name": name, "image": figures.residuals(*points)}
            for name, points in residual_points(result, MOST_PICTURES)
        ]
    return {"columns": len(counts), "strips": strips, "panels": panels, "series": series, "residuals": residuals}


def level_bars(levels: Levels, observed: Floats, filled: Floats) -> list[tuple[str, float, float]]:
    """Each level with its share of the observed cells and of the filled ones. The rarest are put together."""
    shares = np.array([np.bincount(levels.codes(values), minlength=len(levels.names)) for values in (observed, filled)])
    shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
    order = np.argsort(-shares.sum(axis=0), kind="stable")
    shown, rest = np.split(order, [len(order) if len(order) <= MOST_BARS + 1 else MOST_BARS])
    bars = [(levels.names[at], *shares[:, at].tolist()) for at in (np.sort(shown) if levels.ordered else shown)]
    return bars + ([(f"{len(rest):,} others", *shares[:, rest].sum(axis=1).tolist())] if len(rest) else [])


def listed_cells(cells: CellTable, most: int) -> Ints:
    """About `most` cells, shared evenly among the variables, and at least one of each.

    Up to half of a variable's share goes to its doubtful cells, and the rest is spread down the table. The variables
    take turns, so that the first lines show them all.
    """
    if len(cells) <= LINES_IN_VIEW:
        return np.arange(len(cells))
    groups = np.split(np.arange(len(cells)), np.flatnonzero(np.diff(cells.variable)) + 1)
    doubtful, skipped = cells.has("undetermined") | cells.has("extrapolated"), cells.has("skipped")
    chosen: list[Ints] = []
    for done, group in enumerate(sorted(groups, key=len)):  # what a short one cannot use goes to the longer ones
        share = max(most // (len(groups) - done), 1)
        group = group if skipped[group].all() or len(group) <= share else group[~skipped[group]]
        first = _spread(group[doubtful[group]], (share + 1) // 2)
        chosen.append(np.append(first, _spread(np.setdiff1d(group, first), share - len(first))))
        most -= len(chosen[-1])
    listed, turns = np.concatenate(chosen), np.concatenate([np.arange(len(cells)) for cells in chosen])
    return listed[np.lexsort((listed, turns))]


def _spread(cells: Ints, most: int) -> Ints:
    return cells[np.linspace(0, len(cells) - 1, min(most, len(cells))).round().astype(int)]


def _with_listed_cells(result: Result) -> Result:
    chosen, ranges = listed_cells(result.cell_table, MOST_ROWS), result.cell_ranges
    ranges = ranges and Ranges(ranges.least[chosen], ranges.greatest[chosen])
    model, source = result.model, copy(result.source)
    if model.series is not None and not (model.labels or model.key):
        source.model = model = replace(model, labels=(*model.series.by, *model.series.time))
    return replace(result, model=model, source=source, cell_table=result.cell_table.take(chosen), cell_ranges=ranges)


def _cell_section(listed: Result) -> Section:
    """The summary's table with the rows' labels last, since on a phone they would push the values out of view."""
    section = summary.cell_section(listed, len(listed.cell_table))
    labels = range(2, 2 + len(listed.model.labels or listed.model.key))
    order = sorted(range(len(section.header)), key=lambda at: at in labels)
    header, *rows = ([row[at] for at in order] for row in (section.header, *section.rows))
    return Section("", header, rows, "".join(section.align[at] for at in order))


def _patterns(result: Result) -> Section:
    """The commonest sets of columns that are filled in one row."""
    cells, names = result.cell_table.take(~result.cell_table.has("skipped")), result.source.variables
    if len(np.unique(cells.variable)) < 2:
        return Section()
    holes = np.zeros((len(result.source), len(names)), dtype=bool)
    holes[cells.row, cells.variable] = True
    holes = holes[holes.any(axis=1)]
    packed = np.packbits(holes, axis=1)
    _, first, counts = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    rows = [[listing(np.array(names)[holes[first[at]]], most=4), f"{counts[at]:,}"] for at in order[:6]]
    note = f"and {count(len(order) - 6, 'rarer pattern')}" if len(order) > 6 else ""
    return Section("", ["filled in the same row", "rows"], rows, "lr", note)
