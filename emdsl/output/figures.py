"""The report's pictures, as PNG data addresses. Their size does not grow with the table.

Users' text stays out of them, in the page's captions, where the browser has the fonts for it.
"""

from __future__ import annotations

import base64
import io
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps, style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter

from emdsl.numerics.arrays import Floats, Ints
from emdsl.output.dependence import FilledSeries

OBSERVED, IMPUTED, LEFT, KNOWN_SHADE = "#3b6ea8", "#d9661f", "#59636e", "#dfe8f3"
MOST_INTERVALS = 80
MOST_MARKS = 20  # so few fills are marked one by one, since their histogram would dwarf the other
MOST_POINTS = 2_000
STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "legend.frameon": False,
}


def plain_style() -> Any:
    """The user's own matplotlib settings neither shape the report nor are changed by it."""
    return style.context(["default", STYLE])


def _axes(width: float = 3.5, height: float = 2.1) -> Any:
    return Figure((width, height), dpi=150, layout="constrained").subplots()


def _address(axes: Any) -> str:
    image = io.BytesIO()
    FigureCanvasAgg(axes.figure).print_png(image)
    return _as_address(image)


def _as_address(image: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def is_skewed(values: Floats) -> bool:
    """Whether most of the values would crowd into one end of a plain axis."""
    positive = values[values > 0]
    if values.min() < 0 or len(positive) < 2 or positive.max() < 20 * positive.min():
        return False
    return bool(np.quantile(positive, 0.5) < 0.1 * np.quantile(positive, 0.999))


def _log_axis(axes: Any, side: str, values: Floats) -> None:
    """With zeros among the values, the axis is linear from 0 to the first power of ten."""
    positive = values[values > 0]
    axis = getattr(axes, f"{side}axis")
    if values.min() > 0:
        axes.set(**{f"{side}scale": "log"})
    else:
        getattr(axes, f"set_{side}scale")("symlog", linthresh=_linear_up_to(positive), linscale=0.45)
    decades = np.log10(positive.max() / positive.min())
    if decades < 2.5 and values.min() > 0:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 1.6 else (1, 3)))
    else:
        axis.get_major_locator().set_params(numticks=7)
    axis.set_major_formatter(partial(_short_number, values.max()))
    axis.set_minor_locator(NullLocator())


def _linear_up_to(positive: Floats) -> float:
    return float(10 ** np.floor(np.log10(np.quantile(positive, 0.01))))


def _plain_axis(axis: Any, values: Floats) -> None:
    if values.dtype.kind == "M":
        axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
        axis.set_major_formatter(ConciseDateFormatter(locator))
        return
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=bool((values == values.round()).all())))
    if np.ptp(values) > 1e-3 * np.abs(values).max():  # or else short numbers would all read alike
        axis.set_major_formatter(partial(_short_number, np.abs(values).max()))


def _short_number(largest: float, value: float, position: int | None = None) -> str:
    """25k for 25,000. An axis that stays below 10,000 may hold years, and is left whole."""
    for size, letter in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e15 and largest >= 1e4:
            return f"{value / size:g}{letter}"
    return f"{value + 0.0:g}"


def as_dates(values: Floats, unit: str) -> Any:
    """Days or seconds from 1970, kept within the years that an axis can show."""
    return np.clip(values * (86_400 if unit == "days" else 1), -5e10, 2e11).round().astype("datetime64[s]")


def missing_strip(filled: Ints, left: Ints, height: int) -> str:
    """A pixel for each stretch of rows, shaded by its shares of filled cells and of cells left empty."""
    edges = np.linspace(0, height, min(height, 400) + 1).round()
    shares = np.array([np.histogram(rows + 0.5, edges)[0] / np.diff(edges) for rows in (filled, left)])
    shares /= np.sqrt(np.maximum(shares.sum(axis=0), 1e-9))  # or a lone hole would be too faint to see
    known, *others = (np.array(to_rgb(colour)) for colour in (KNOWN_SHADE, IMPUTED, LEFT))
    image = io.BytesIO()
    imsave(image, np.clip(known + shares.T @ (others - known), 0, 1)[None], format="png")
    return _as_address(image)


def distributions(observed: Floats, imputed: Floats, date_unit: str | None = None) -> str:
    axes, both = _axes(), np.concatenate([observed, imputed])
    low, high = both.min(), both.max()
    bins = int(np.clip(np.sqrt(len(both)) * 1.5, 6, 40))
    whole = date_unit is None and bool((observed == observed.round()).all()) and len(observed) > 0
    skewed = date_unit is None and is_skewed(both)
    if skewed:
        first = both.min() if low > 0 else _linear_up_to(both[both > 0])
        edges = np.geomspace(first, max(high, 2 * first), bins + 1)
        if whole and first >= 1:  # a bin between two whole numbers would be empty
            edges = np.unique(np.append(np.ceil(edges[1:]), first))
        edges = edges if low > 0 else np.append(0.0, edges)
        _log_axis(axes, "x", both)
    elif whole and high - low < 1e6 and abs(high) < 1e12:
        step = np.ceil((high - low + 1) / bins)
        edges = np.floor(low) - 0.5 + step * np.arange(np.ceil((high - np.floor(low) + 0.5) / step) + 1)
    else:
        margin = 0 if high - low > 1e-9 * abs(high) else max(0.5, 1e-6 * abs(high))
        edges = np.linspace(low - margin, high + margin, bins + 1)
    places = edges if date_unit is None else date2num(as_dates(edges, date_unit))
    known, filled = (
        np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0] / max(len(values), 1)
        for values in (observed, imputed)
    )
    axes.stairs(known, places, color=OBSERVED, fill=True, alpha=0.45, linewidth=0)
    if len(imputed) > MOST_MARKS:
        axes.stairs(filled, places, color=IMPUTED, linewidth=1.6)
    else:
        marks = imputed if date_unit is None else date2num(as_dates(imputed, date_unit))
        axes.vlines(marks, 0, 0.2, transform=axes.get_xaxis_transform(), color=IMPUTED, linewidth=1.6, clip_on=False)
    axes.set_ylim(0, None if len(observed) or len(imputed) > MOST_MARKS else 1)
    if skewed:
        axes.set(xlim=(edges[0], edges[-1]), xlabel="log scale")
    else:
        _plain_axis(axes.xaxis, both if date_unit is None else as_dates(both, date_unit))
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set_ylabel("share of cells")
    return _address(axes)


def intervals(rows: Ints, value: Floats, lower: Floats, upper: Floats, date_unit: str | None = None) -> str:
    """In order of value; of many cells, an even selection. An interval with no end is not drawn."""
    order = np.argsort(value, kind="stable")
    order = order[np.unique(np.linspace(0, len(order) - 1, min(len(order), MOST_INTERVALS)).round().astype(int))]
    axes, places = _axes(), np.arange(len(order))
    shown = np.array([value, lower, upper])[:, order]
    shown[1:] = np.where(np.isfinite(shown).all(axis=0), shown[1:], shown[0])
    skewed = date_unit is None and is_skewed(np.append(shown[0], shown[2]))
    if date_unit is not None:
        shown = as_dates(shown, date_unit)
    axes.vlines(places, shown[1], shown[2], color=IMPUTED, alpha=0.5, linewidth=1.4)
    axes.plot(places, shown[0], "o", color=IMPUTED, markersize=4 if len(order) < 30 else 2)
    if skewed:
        _log_axis(axes, "y", shown[shown >= 0] if shown.min() >= 0 else np.append(shown[[0, 2]], 0))
        axes.set_ylabel("log scale")
        axes.set_ylim(bottom=0 if shown.min() == 0 else None)
    else:
        _plain_axis(axes.yaxis, shown)
    axes.set_xlim(-0.7, len(order) - 0.3)
    if len(order) <= 14 and rows.max() < 999:
        axes.set_xticks(places, [str(row + 1) for row in rows[order]])
        axes.set_xlabel("row")
    else:
        axes.set_xticks([])
        some = "cells" if len(order) == len(value) else f"{len(order)} of {len(value):,} cells"
        axes.set_xlabel(f"{some}, from least to greatest")
    return _address(axes)


def residuals(fitted: Floats, residual: Floats) -> str:
    axes = _axes()
    if len(fitted) > MOST_POINTS and np.ptp(fitted) > 0:
        shades = LinearSegmentedColormap.from_list("density", colormaps["Blues"](np.linspace(0.25, 1, 8)))
        axes.hexbin(fitted, residual, gridsize=45, bins="log", cmap=shades, mincnt=1, linewidths=0)
    else:
        axes.plot(fitted[:MOST_POINTS], residual[:MOST_POINTS], "o", color=OBSERVED, markersize=3, alpha=0.6)
    axes.axhline(0, color="#555555", linewidth=0.8)
    _plain_axis(axes.xaxis, fitted)
    _plain_axis(axes.yaxis, residual)
    axes.set(xlabel="fitted", ylabel="residual")
    return _address(axes)


def series(points: FilledSeries) -> str:
    """Each run of holes is joined to the observed values on either side, where its band closes."""
    time, value, filled = points.time, points.value, points.filled
    axes, size = _axes(), 3.0 if len(time) <= 80 else 1.2
    near = np.convolve(np.pad(filled, 1), np.ones(3), "valid") > 0
    axes.fill_between(time, points.lower, points.upper, where=near, color=IMPUTED, alpha=0.22, linewidth=0)
    axes.plot(time, np.where(near, value, np.nan), color=IMPUTED, linewidth=1)
    axes.plot(time, np.where(filled, np.nan, value), "o-", color=OBSERVED, linewidth=1, markersize=size)
    axes.plot(time[filled], value[filled], "o", color=IMPUTED, markersize=size)
    drawn = np.concatenate([value, points.lower, points.upper])
    drawn = drawn[np.isfinite(drawn)]
    if drawn.min() > 0 and drawn.max() > 30 * value.min():
        _log_axis(axes, "y", drawn)
        axes.set_ylabel("log scale")
    else:
        _plain_axis(axes.yaxis, drawn)
    if time.dtype.kind == "M":
        _plain_axis(axes.xaxis, time)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        axes.ticklabel_format(axis="x", style="plain", useOffset=False)
    return _address(axes)
