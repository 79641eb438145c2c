"""The report's pictures, as PNG data addresses. Their size does not grow with the table.

Users' text stays out of them, in the page's captions, where the browser has the fonts for it.
"""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
from matplotlib import colormaps, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from emdsl.numerics.arrays import Floats, Ints
from emdsl.output.dependence import FilledSeries

OBSERVED, IMPUTED = "#3b6ea8", "#d9661f"
MOST_INTERVALS = 80
MOST_POINTS = 2_000
STYLE = {
    "font.size": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "legend.frameon": False,
}


def plain_style() -> Any:
    """The user's own matplotlib settings neither shape the report nor are changed by it."""
    return style.context(["default", STYLE])


def _axes(width: float = 3.5, height: float = 2.3) -> Any:
    return Figure((width, height), dpi=150, layout="constrained").subplots()


def _address(axes: Any) -> str:
    image = io.BytesIO()
    FigureCanvasAgg(axes.figure).print_png(image)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def missing_strip(rows: Ints, height: int) -> str:
    """The share of missing cells along a column."""
    edges = np.linspace(0, height, min(height, 400) + 1).round()
    axes = Figure((8, 0.2), dpi=100).add_axes((0, 0, 1, 1))
    shades = LinearSegmentedColormap.from_list("missing", ["#dfe8f3", IMPUTED])
    axes.imshow(
        [np.histogram(rows + 0.5, edges)[0] / np.diff(edges)],
        cmap=shades,
        vmin=0,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
    )
    axes.set_axis_off()
    return _address(axes)


def distributions(observed: Floats, imputed: Floats) -> str:
    axes, both = _axes(), np.concatenate([observed, imputed])
    low, middle, high = np.quantile(both, [0, 0.5, 1])
    bins = int(np.clip(np.sqrt(len(both)) * 1.5, 6, 50))
    if low >= 0 and middle > 0 and high > 30 * middle:
        least = both[both > 0].min()
        edges = np.geomspace(least, high, bins + 1)
        observed, imputed = np.maximum(observed, least), np.maximum(imputed, least)
        axes.set_xscale("log")
    else:
        margin = 0 if high - low > 1e-9 * abs(high) else max(0.5, 1e-6 * abs(high))
        edges = np.linspace(low - margin, high + margin, bins + 1)
    for values, colour, label, fill in ((observed, OBSERVED, "observed", True), (imputed, IMPUTED, "imputed", False)):
        if len(values):
            shares = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0] / len(values)
            axes.stairs(
                shares,
                edges,
                color=colour,
                label=label,
                fill=fill,
                alpha=0.45 if fill else 1.0,
                linewidth=1.6 * (not fill),
            )
    axes.set_ylabel("share of cells")
    axes.figure.legend(loc="outside upper right", ncols=2)
    return _address(axes)


def intervals(rows: Ints, value: Floats, lower: Floats, upper: Floats) -> str:
    """In order of value; of many cells, an even selection."""
    order = np.argsort(value, kind="stable")
    order = order[np.unique(np.linspace(0, len(order) - 1, min(len(order), MOST_INTERVALS)).round().astype(int))]
    axes, places = _axes(), np.arange(len(order))
    axes.vlines(
        places,
        lower[order],
        np.where(np.isfinite(upper[order]), upper[order], np.nan),
        color=IMPUTED,
        alpha=0.5,
        linewidth=1.4,
    )
    axes.plot(places, value[order], "o", color=IMPUTED, markersize=4 if len(order) < 30 else 2)
    if value.min() > 0 and value.max() > 100 * value.min():
        axes.set_yscale("log")
    axes.set_xlim(-0.7, len(order) - 0.3)
    if len(order) <= 14 and rows.max() < 999:
        axes.set_xticks(places, [str(row + 1) for row in rows[order]])
        axes.set_xlabel("row")
    else:
        axes.set_xticks([])
        axes.set_xlabel(
            "cells by value" if len(order) == len(value) else f"{len(order)} of {len(value):,} cells, by value"
        )
    return _address(axes)


def residuals(fitted: Floats, residual: Floats) -> str:
    axes = _axes()
    if len(fitted) > MOST_POINTS and np.ptp(fitted) > 0:
        shades = LinearSegmentedColormap.from_list("density", colormaps["Blues"](np.linspace(0.25, 1, 8)))
        axes.hexbin(fitted, residual, gridsize=45, bins="log", cmap=shades, mincnt=1, linewidths=0)
    else:
        axes.plot(fitted[:MOST_POINTS], residual[:MOST_POINTS], "o", color=OBSERVED, markersize=3, alpha=0.6)
    axes.axhline(0, color="#555555", linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set(xlabel="fitted", ylabel="residual")
    return _address(axes)


def series(own: FilledSeries) -> str:
    """Each run of holes is joined to the observed values on either side, where its band closes."""
    axes, size = _axes(), 3.0 if len(own.time) <= 80 else 1.2
    near = np.convolve(np.pad(own.filled, 1), np.ones(3), "valid") > 0
    axes.fill_between(own.time, own.lower, own.upper, where=near, color=IMPUTED, alpha=0.22, linewidth=0)
    axes.plot(own.time, np.where(near, own.value, np.nan), color=IMPUTED, linewidth=1)
    axes.plot(own.time, np.where(own.filled, np.nan, own.value), "o-", color=OBSERVED, linewidth=1, markersize=size)
    axes.plot(own.time[own.filled], own.value[own.filled], "o", color=IMPUTED, markersize=size)
    if np.nanmin([own.value, own.lower]) > 0 and np.nanmax([own.value, own.upper]) > 30 * own.value.min():
        axes.set_yscale("log")
    if own.time.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.ticklabel_format(axis="x", style="plain", useOffset=False)
    return _address(axes)
