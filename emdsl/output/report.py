"""`--report`: one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Iterator
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np

import emdsl
from emdsl.compile.bind import bind
from emdsl.compile.coding import levels_of
from emdsl.compile.design import term_values
from emdsl.errors import require
from emdsl.ir.system import Equation, System
from emdsl.notices import count
from emdsl.numerics.arrays import Floats
from emdsl.output import summary
from emdsl.output.dependence import chosen_series, variance_section
from emdsl.output.kinds import level_shares
from emdsl.output.layout import Section, as_html

if TYPE_CHECKING:
    from emdsl.inference.estimates import Regression
    from emdsl.output.result import Part, Result

MOST_PICTURES = 12  # of each kind
MOST_STRIPS = 40
MOST_ROWS = 200


def render_report(result: Result) -> str:
    jinja = require("jinja2", "report", "the report")
    require("matplotlib", "report", "the report")
    from emdsl.output import figures

    cells, source = result.cell_table, result.source
    counts = np.bincount(cells.variable, minlength=len(source.variables))
    incomplete = [at for at in np.argsort(-counts, kind="stable") if counts[at]]
    strips, panels, shares = [], [], []
    with figures.plain_style():
        for at in sorted(incomplete[:MOST_STRIPS]):
            name, own = source.variables[at], cells.take((cells.variable == at) & ~cells.has("skipped"))
            share = f"{len(own):,} ({len(own) / len(source):.1%})"
            strips.append({"name": name, "count": share, "image": figures.missing_strip(own.row, len(source))})
            observed = np.delete(source.numbers(name), own.row)
            observed = observed[~np.isnan(observed)]
            if name in levels_of(source):
                shares.append(level_shares(name, levels_of(source)[name], observed, own.value))
            elif at in incomplete[:MOST_PICTURES] and len(own):
                panels.append(
                    {
                        "name": name,
                        "distributions": figures.distributions(observed, own.value),
                        "intervals": figures.intervals(own.row, own.value, own.lower, own.upper),
                    }
                )
        series = [{"name": own.name, "image": figures.series(own)} for own in chosen_series(result)]
        residuals = [{"name": name, "image": figures.residuals(*points)} for name, points in _residuals(result)]

    template = jinja.Environment(autoescape=True).from_string(
        files("emdsl.output").joinpath("report.j2").read_text("utf-8")
    )
    return template.render(
        version=emdsl.__version__,
        heading=summary.heading(result),
        warnings=result.warnings,
        model=result.model.source.text.rstrip().split("\n"),
        level=f"{100 * result.settings.level:g}%",
        strips=strips,
        panels=panels,
        residuals=residuals,
        series=series,
        variances=_table(variance_section(result, MOST_ROWS)),
        columns=len(incomplete),
        cells_shown=MOST_ROWS if len(cells) > MOST_ROWS else None,
        patterns=_table(_patterns(result)) + "".join(map(_table, shares)),
        cells=_table(summary.cell_section(result, MOST_ROWS, flagged_first=True)),
        coefficients=_table(summary.coefficient_section(result, MOST_ROWS)),
        constraints=_table(summary.constraint_section(result, MOST_ROWS)),
    )


def has_residuals(part: Part) -> bool:
    """False where the coefficients describe normal variables that are not the columns themselves."""
    return part.diagnostics.get("coefficient_scale") != "latent"


def _table(section: Section) -> str:
    return as_html([section]) if section.rows or section.note else ""


def _patterns(result: Result) -> Section:
    """The commonest sets of columns that rows miss together."""
    cells, names = result.cell_table, result.source.variables
    holes = np.zeros((len(result.source), len(names)), dtype=bool)
    holes[cells.row, cells.variable] = True
    packed = np.packbits(holes, axis=1)
    _, first, counts = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    rows = [[", ".join(np.array(names)[holes[first[at]]]) or "(nothing)", f"{counts[at]:,}"] for at in order[:6]]
    return Section(
        "",
        ["missing together", "rows"],
        rows,
        "lr",
        f"and {count(len(order) - 6, 'rarer pattern')}" if len(order) > 6 else "",
    )


def _residuals(result: Result) -> Iterator[tuple[str, tuple[Floats, Floats]]]:
    """Each equation's fitted values and weighted residuals on its complete rows, over all groups."""
    points: dict[tuple[int, str], list[Any]] = {}
    for group in result.source.split() if any(part.regressions for part in result.parts) else ():
        fitted = {
            (own.line, own.response): own
            for part in result.parts
            if part.group == group.group and has_residuals(part)
            for own in part.regressions
        }
        system = bind(group)[0]
        for equation in system.equations:
            key = equation.line, equation.response.label
            if key in fitted and equation.series is None and (key in points or len(points) < MOST_PICTURES):
                points.setdefault(key, []).append(_points(system, equation, fitted[key]))
    for (line, response), found in points.items():
        fitted_values, residual = np.hstack(found)
        if len(residual):
            yield f"{response}, line {line}", (fitted_values, residual)


def _points(system: System, equation: Equation, regression: Regression) -> Floats:
    estimates = dict(zip(regression.terms, regression.estimate, strict=True))
    response = term_values(system, equation, (equation.response,))
    fitted = np.zeros(len(response))
    for term in equation.terms:
        own = np.array([*(estimates.get(name, 0.0) for name in term.names), 0.0])
        fitted += (
            term_values(system, equation, term.pieces) * own[0 if term.codes is None else equation.select(term.codes)]
        )
    residual = (response - fitted) * (1.0 if equation.weights is None else np.sqrt(equation.select(equation.weights)))
    return np.array([fitted, residual])[:, np.isfinite(residual)]
