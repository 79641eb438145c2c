"""The summary of a result, short enough for one screen."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.backend import NOT_INSTALLED
from emdsl.family import families_of
from emdsl.notices import count, listing
from emdsl.output import kinds, records
from emdsl.output.cells import FLAGS, flag_names
from emdsl.output.conflicts import conflict_section
from emdsl.output.dependence import variance_section
from emdsl.output.layout import Section, as_html, as_text, figure

if TYPE_CHECKING:
    from emdsl.output.result import Result

MOST_CELLS = 15
MOST_COEFFICIENTS = 8
MOST_CONSTRAINTS = 12
WIDTH = 96
NOTABLE_SKEW = 0.1


def summary(result: Result) -> str:
    return as_text(_sections(result))


def summary_html(result: Result) -> str:
    notes = "\n".join(f"{warning.code}: {warning.message}" for warning in result.warnings)
    return as_html([*_sections(result), Section("Warnings" if notes else "", note=notes)])


def _sections(result: Result) -> list[Section]:
    return [
        *_written_model(result),
        *_traces(result),
        heading(result),
        cell_section(result, MOST_CELLS if result.cell_count <= MOST_CELLS else 10),
        conflict_section(result.skipped, result.repaired, MOST_CELLS),
        _moments(result) or coefficient_section(result, MOST_COEFFICIENTS),
        variance_section(result, MOST_CONSTRAINTS),
        constraint_section(result, MOST_CONSTRAINTS),
    ]


def _written_model(result: Result) -> list[Section]:
    """The user has not seen a model that `solve` wrote, and messages cite its lines."""
    if result.written_model is None:
        return []
    lines = [f"{at:>3}  {line}".rstrip() for at, line in enumerate(result.written_model.splitlines(), 1)]
    return [Section("The model, which `emdsl init` writes to a file for editing", note="\n".join(lines))]


def fit_lines(result: Result) -> list[str]:
    facts = [f"method {result.method}"]
    if result.backend != "none":
        why = next((f", since {part.reason}" for part in result.parts if NOT_INSTALLED in part.reason), "")
        facts.append(f"backend {result.backend}{why}")
    if len(result.parts) > 1:
        facts.append(f"{len(result.parts):,} separate problems")
    if result.log_likelihood is not None:
        restricted = "restricted " * any(part.diagnostics.get("restricted") for part in result.parts)
        facts.append(f"{restricted}log-likelihood {figure(result.log_likelihood)}")
        facts += [count(result.iterations, "iteration")] if result.iterations else []
    elif any(part.regressions for part in result.parts) and np.isfinite(result.rss):
        facts.append(f"RSS {figure(result.rss)} on {result.df:,} df")
    return [", ".join(facts), *_diagnostics(result), *_medians(result)]


def heading(result: Result) -> Section:
    lines = [*fit_lines(result), *_unfilled(result)]
    lines += [result.cell_ranges.sentence()] if result.cell_ranges else []
    title = f"Imputed {count(result.cell_count, 'cell')} in {count(result.row_count, 'row')}"
    return Section(
        f"{title} of {result.source.table.source}", note="\n".join(textwrap.fill(line, WIDTH) for line in lines)
    )


def _unfilled(result: Result) -> Iterator[str]:
    if holes := result.unfilled:
        columns = listing(
            (f"{holes[name]:,} in {name}" for name in sorted(holes, key=lambda name: -holes[name])), most=2
        )
        yield f"still missing in other columns: {count(sum(holes.values()), 'cell')} ({columns})"


def _medians(result: Result) -> Iterator[str]:
    ratios = {name: ratio for name, ratio in result.mean_over_median.items() if abs(ratio - 1) > NOTABLE_SKEW}
    if ratios:
        gaps = (
            f"{abs(ratio - 1):.0%} {'higher' if ratio > 1 else 'lower'} in {name}" for name, ratio in ratios.items()
        )
        yield f"transformed cells are medians; their means, which --point mean gives, are {listing(gaps, most=3)}"


def _diagnostics(result: Result) -> Iterator[str]:
    if found := [part.diagnostics["bootstrap"] for part in result.parts if "bootstrap" in part.diagnostics]:
        replicates, failed = (sum(run[key] for run in found) for key in ("replicates", "failed"))
        yield f"standard errors from {replicates:,} bootstrap replicates ({failed:,} failed), each meeting the totals"
    if found := [part.diagnostics["bayes"] for part in result.parts if "bayes" in part.diagnostics]:
        yield (
            f"standard errors from {min(run['draws'] for run in found):,} posterior draws; largest split R-hat "
            f"{max(run['r_hat'] for run in found):.3f}, "
            f"least effective sample size {min(run['ess'] for run in found):,.0f}"
        )


def cell_section(result: Result, most: int) -> Section:
    table = result.cell_table
    chosen = np.arange(min(len(table), most))
    shown = table.take(chosen)
    ends = {name: numbers[chosen] for name, numbers in vars(result.cell_ranges).items()} if result.cell_ranges else {}
    named = records.labels(result.source, shown.row) if result.model.labels or result.model.key else {}
    level = f"{result.settings.level * 100:g}%"
    rows = [
        [
            result.source.variables[shown.variable[at]],
            str(shown.row[at] + 1),
            *(texts[at] for texts in named.values()),
            *kinds.shown_cell(result.source, shown.take(np.array([at])), result.level_probabilities),
            *(figure(numbers[at]) for numbers in ends.values()),
            " ".join(flag_names(shown.flags[at])),
        ]
        for at in range(len(shown))
    ]
    note = ""
    if len(table) < result.cell_count:
        note = f"and {result.cell_count - len(shown):,} more: -o FOLDER writes them to its subfolder _cells"
    elif len(shown) < len(table):
        note = f"and {len(table) - len(shown):,} more: --cells FILE lists them"
        if flagged := [f"{amount:,} {flag}" for flag in FLAGS if (amount := int(table.has(flag).sum()))]:
            note += f". In all: {', '.join(flagged)}"
    header = ["variable", "row", *named, "value", "se", f"{level} from", "to", *ends]
    header.append("flags" if shown.flags.any() else "")
    return Section("", header, rows, "lr" + "l" * len(named) + "r" * (4 + len(ends)) + "l", note)


def coefficient_section(result: Result, most: int) -> Section:
    found = records.coefficient_records(result.parts)
    if len(found) > most:  # slopes say more than the first few levels of a factor
        found.sort(key=lambda record: "[" in record["term"])
        shown = [record for record in found[:most] if "[" not in record["term"]]
    else:
        shown = found
    rows = [
        [
            *([records.group_text(record["group"])] if "group" in record else []),
            record["response"],
            record["term"],
            figure(record["estimate"]),
            figure(record["se"], 4),
        ]
        for record in shown
    ]
    groups = ["group"] if result.model.split_by else []
    note = (
        f"and {count(len(found) - len(shown), 'more coefficient')}: --json lists them"
        if len(shown) < len(found)
        else ""
    )
    return Section("", [*groups, "response", "term", "estimate", "se"], rows, "l" * len(groups) + "llrr", note)


def _moments(result: Result) -> Section | None:
    """For a joint normal model the means and covariances say more than its regressions."""
    means, covariances = result.means, result.covariances
    if not means or not covariances or len(result.parts) != 1 or len(result.parts[0].regressions) < 2:
        return None
    names = list(means)[:MOST_COEFFICIENTS]
    columns = names if len(means) <= 6 else []
    rows = [
        [name, figure(means[name]), *(figure(covariances[name][other]) for other in columns or [name])]
        for name in names
    ]
    header = ["variable", "mean", *([f"cov {name}" for name in columns] or ["variance"])]
    return Section("", header, rows, "l" + "r" * (len(header) - 1), "--json has the coefficients and all covariances")


def constraint_section(result: Result, most: int) -> Section:
    found = result.constraint_records
    in_rss = families_of(result.method)[-1].cost_unit == "RSS"

    def cost(record: dict[str, Any]) -> str:
        share = ""
        if in_rss and record["cost"] and result.rss > 0:
            share = f" ({100 * record['cost'] / result.rss:.2g}%)" if record["cost"] < 0.995 * result.rss else " (100%)"
        return figure(record["cost"], 4) + share

    rows = [
        [str(record["line"]), record["text"], f"yes, {record['binding']:,}" if record["active"] else "no", cost(record)]
        for record in found[:most]
    ]
    header = ["line", "constraint", "binds", "cost in RSS" if in_rss else "cost (chi-square)"]
    notes = [f"and {len(found) - most:,} more"] if len(found) > most else []
    if any(record.get("cost_skipped") for record in found):
        notes.append("costs are skipped: with so many totals, each would take as long as the fit")
    return Section("", header, rows, "rllr", "\n".join(notes))


def _traces(result: Result) -> Iterator[Section]:
    for part in result.parts:
        if part.likelihood is not None and (trace := part.likelihood.trace):
            names = list(trace[0]["coefficients"])[:5]
            rows = [
                [
                    str(step["iteration"]),
                    *(f"{step['coefficients'][name]:.5f}" for name in names),
                    f"{step['minus_2_log_likelihood']:.5f}",
                ]
                for step in trace
            ]
            title = ", ".join(filter(None, ["Iterations", records.group_text(part.group)]))
            yield Section(title, ["iteration", *names, "-2 log L"], rows, "r" * (len(names) + 2))
