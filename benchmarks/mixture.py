"""`method mixture` beside forests and chained equations: accuracy, intervals, draws, speed, outliers and wide tables.

Times are CPU seconds on one thread, so other work on the machine changes them little. Run this file with the names of
some of PARTS to have only those. The peers take about half an hour, unless forests.py finds them in its cache.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from multiprocessing import get_context
from typing import Any

import forests
import numpy as np
import pandas as pd
from common import ROOT, has_r, megabytes, table, target
from forests import HELD_OUT, MASKS, TEN, category_error, factors_of, hide, load, numbers_of, numeric_error, run_peer
from synthetic import correlated, with_holes

import emdsl

WIDE_CASE = ROOT.parent / "shared" / "cases" / "wide"
DRAWS = 5  # as many as mice makes
POOLED_TABLES = 150


def model_of(frame: pd.DataFrame, method: str = "mixture") -> str:
    declared = (("var", numbers_of(frame)), ("factor", factors_of(frame)))
    lines = [f"{word} {', '.join(names)}" for word, names in declared if names]
    return "\n".join([*lines, f"{', '.join(frame)} ~ 1", f"method {method}", ""])


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def fill(frame: pd.DataFrame, method: str = "mixture") -> pd.DataFrame:
    return emdsl.solve(model_of(frame, method), frame, jobs=1).data


@dataclass
class Outcome:
    filled: pd.DataFrame
    seconds: float
    coverage: float
    width: float  # in standard deviations of the column


@cache
def outcome(name: str, seed: int, dependent: bool = False, method: str = "mixture") -> Outcome:
    """`em` is given each level but the first as a 0/1 column, since only its numbers' intervals are compared."""
    truth = load(name)
    frame = hide(truth, seed, dependent)
    if method == "em":
        levels = [
            pd.get_dummies(frame[factor].cat.codes, prefix=factor, dtype=float).mask(frame[factor].isna(), axis=0)
            for factor in factors_of(frame)
        ]
        kept = [dummies.filter(regex=r"_[1-9]$") for dummies in levels]
        frame = pd.concat([frame[numbers_of(frame)], *kept], axis=1)

    def solve() -> tuple[emdsl.Result, pd.DataFrame]:
        result = emdsl.solve(model_of(frame, method), frame, jobs=1)
        return result, result.data

    (result, filled), seconds = timed(solve)
    cells = result.cells[result.cells.variable.isin(numbers_of(truth))]
    numbers = truth[numbers_of(truth)]
    actual = numbers.to_numpy()[cells.row - 1, numbers.columns.get_indexer(cells.variable)]
    covered = (cells.lower <= actual) & (actual <= cells.upper)
    widths = (cells.upper - cells.lower) / numbers.std()[cells.variable].to_numpy()
    return Outcome(filled, seconds, covered.mean(), widths.mean())


@cache
def peers() -> tuple[str, ...]:
    absent = [] if has_r("mice") else ["mice pmm", "mice cart"]
    if find_spec("miceforest") is None:
        print("skipped: miceforest is not installed (pip install miceforest)")
        absent.append("miceforest")
    return tuple(peer for peer in forests.PEERS if peer not in absent)


def compare(names: Iterable[str], masks: int, dependent: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Prints and returns the numeric errors over missForest's, and the shares of wrong levels: (tables, methods)."""
    by_table = []
    for name in names:
        truth, errors = load(name), []
        for seed in range(masks):
            frame = hide(truth, seed, dependent)
            fills = [outcome(name, seed, dependent).filled, *(run_peer(peer, frame).filled for peer in peers())]
            errors.append(
                [[error(filled, frame, truth) for filled in fills] for error in (numeric_error, category_error)]
            )
        by_table.append(np.mean(errors, axis=0))
    numbers, categories = np.transpose(by_table, (1, 0, 2))
    numbers = numbers / numbers[:, [1]]
    rows = [
        [
            name,
            *("no fit" if np.isnan(ratio) else f"{ratio:.2f}" for ratio in ratios),
            *("" if np.isnan(share) else f"{share:.1%}" for share in wrong[:2]),
        ]
        for name, ratios, wrong in zip(
            [*names, "mean"], [*numbers, np.nanmean(numbers, 0)], [*categories, np.nanmean(categories, 0)], strict=True
        )
    ]
    table(["table", "mixture", *peers(), "wrong levels: mixture", "missForest"], rows)
    return numbers, categories


def accuracy() -> None:
    for label, names, masks, dependent in (
        ("ten tables", TEN, MASKS, False),
        ("ten tables, holes that depend on a column", TEN, 1, True),
        ("eight held-out tables", HELD_OUT, MASKS, False),
    ):
        print(f"\n{label}:")
        numbers, categories = compare(names, masks, dependent)
        means, wrong = numbers.mean(axis=0), np.nanmean(categories, axis=0)
        if dependent:
            target(f"{label}: numeric error over the best peer's", means[0] / means[1:].min(), most=1)
        else:
            target(f"{label}: mean numeric error over missForest's", means[0], most=0.96)
            target(f"{label}: worst numeric error over missForest's", numbers[:, 0].max(), most=1.08)
        target(f"{label}: wrong categories over missForest's", wrong[0] / wrong[1], most=1)


def energy_score(draws: Sequence[pd.DataFrame], frame: pd.DataFrame, truth: pd.DataFrame) -> float:
    """Half the energy distance between a row's drawn numbers and its hidden ones, in standard deviations; averaged."""
    numbers = numbers_of(truth)
    holes = frame[numbers].isna().to_numpy()
    errors = np.array([((draw[numbers] - truth[numbers]) / truth[numbers].std()).to_numpy() * holes for draw in draws])
    between = np.linalg.norm(errors[:, None] - errors[None], axis=3).sum(axis=(0, 1)) / (len(draws) * (len(draws) - 1))
    return float((np.linalg.norm(errors, axis=2).mean(axis=0) - between / 2)[holes.any(axis=1)].mean())


def uncertainty() -> None:
    for label, names in (("ten tables", TEN), ("eight held-out tables", HELD_OUT)):
        by_table = []
        for name in names:
            measures = []
            for seed in range(MASKS):
                frame, ours = hide(load(name), seed), outcome(name, seed)
                draws = list(emdsl.draw(model_of(frame), frame, DRAWS, jobs=1))
                theirs = run_peer("mice cart", frame).draws if "mice cart" in peers() else draws
                scores = [energy_score(each, frame, load(name)) for each in (draws, theirs)]
                measures.append([ours.coverage, ours.width, outcome(name, seed, method="em").width, *scores])
            by_table.append(np.mean(measures, axis=0))
        coverage, width, em_width, energy, cart_energy = np.transpose(by_table)
        rows = zip(names, coverage, width / em_width, energy / cart_energy, strict=True)
        header = ["table", "coverage", "width over `em`'s", "energy distance over `cart`'s"]
        table(header, ([name, f"{share:.1%}", f"{ratio:.2f}", f"{score:.2f}"] for name, share, ratio, score in rows))
        target(f"{label}: lowest coverage", coverage.min(), least=0.92)
        target(f"{label}: highest coverage", coverage.max(), most=0.97)
        target(f"{label}: width over em's", np.mean(width / em_width), most=1)
        if "mice cart" in peers():
            target(f"{label}: energy distance over cart's", np.mean(energy / cart_energy), most=1)


def pooling() -> None:
    """Rubin's intervals for a mean and a slope, from 10 draws, where a skewed response is missing more at high x."""
    covered = []
    for seed in range(POOLED_TABLES):
        generator = np.random.default_rng(seed)
        x = generator.standard_normal(300)
        y = 1 + x + generator.exponential(size=300)
        frame = pd.DataFrame({"x": x, "y": np.where(generator.random(300) < 0.2 + 0.3 * (x > 0), np.nan, y)})
        draws = emdsl.draw(model_of(frame), frame, 10, seed=seed, jobs=1)
        mean, line = (emdsl.pool(draws, formula).columns for formula in ("y ~ 1", "y ~ x"))
        covered.append([mean["lower"][0] <= 2 <= mean["upper"][0], line["lower"][1] <= 1 <= line["upper"][1]])
    for name, share in zip(("mean", "slope"), np.mean(covered, axis=0), strict=True):
        target(f"coverage of the pooled {name}", share, least=0.9)


def bent(rows: int, columns: int, seed: int) -> pd.DataFrame:
    """Correlated columns, a third of them skewed and a third squared, so that one normal model will not do."""
    values = correlated(rows, columns, seed)
    values.iloc[:, 0::3] = np.exp(values.iloc[:, 0::3] / 3)
    values.iloc[:, 1::3] = values.iloc[:, 1::3] ** 2
    return values


def speed() -> None:
    names = [peer for peer in ("missForest", "miceforest") if peer in peers()]
    times = np.array(
        [
            [
                [outcome(name, seed).seconds, *(run_peer(peer, hide(load(name), seed)).seconds for peer in names)]
                for seed in range(MASKS)
            ]
            for name in TEN
        ]
    ).mean(axis=1)
    table(["table", "mixture, s", *names], ([name, *row.round(2)] for name, row in zip(TEN, times, strict=True)))
    for peer, theirs, least in zip(names, times.T[1:], (15, 4), strict=False):
        print(f"least ratio on one table: {(theirs / times[:, 0]).min():.1f}")
        target(f"times as fast as {peer}", theirs.sum() / times[:, 0].sum(), least=least)
    frames = [with_holes(bent(rows, 20, 0), 0.2, 0) for rows in (10_000, 100_000)]
    small, large = (timed(lambda frame=frame: fill(frame))[1] for frame in frames)
    print(f"10,000 × 20: {small:.1f} s; 100,000 × 20: {large:.1f} s")
    target("time of 100,000 rows over that of 10,000", large / small, most=12)


def spoilt(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """With 2% of the observed numbers multiplied by 100."""
    numbers = frame[numbers_of(frame)]
    return frame.assign(**numbers.mask(np.random.default_rng([seed, 2]).random(numbers.shape) < 0.02, 100 * numbers))


def robustness() -> None:
    for rows, columns in ((200, 5), (1_000, 10), (5_000, 20)):
        errors = []
        for seed in range(MASKS):
            truth = correlated(rows, columns, seed)
            frame = with_holes(truth, 0.2, seed)
            fills = fill(frame, "em"), fill(frame), fill(spoilt(frame, seed))
            errors.append([numeric_error(filled, frame, truth) for filled in fills])
        em, clean, dirty = np.mean(errors, axis=0)
        target(f"normal, {rows:,} × {columns}: error over em's", clean / em, most=1.01)
        target(f"normal, {rows:,} × {columns}: error with outliers over that without", dirty / clean, most=1.1)
    ratios = []
    for name in TEN:
        frame = hide(load(name), 0)
        dirty, clean = (
            numeric_error(filled, frame, load(name)) for filled in (fill(spoilt(frame, 0)), outcome(name, 0).filled)
        )
        ratios.append(dirty / clean)
    table(list(TEN), [[f"{ratio:.2f}" for ratio in ratios]])
    target("ten tables: error with outliers over that without", np.mean(ratios), most=1.1)


def wide_table(method: str) -> tuple[float, float, float]:
    """The RMSE, the seconds and the process's peak gigabytes on 6,000 × 750, with 20 factors of falling strength."""
    generator = np.random.default_rng(0)
    loadings = generator.standard_normal((20, 750)) / np.sqrt(np.arange(1, 21))[:, None]
    values = generator.standard_normal((6_000, 20)) @ loadings + generator.standard_normal((6_000, 750))
    truth = pd.DataFrame(values).add_prefix("x")
    frame = with_holes(truth, 0.1, 0)
    if method == "KNNImputer":
        from sklearn.impute import KNNImputer

        filled, seconds = timed(lambda: KNNImputer().fit_transform(frame))
    else:
        filled, seconds = timed(lambda: fill(frame, method))
    error = np.sqrt(np.mean((np.asarray(filled) - values)[frame.isna()] ** 2))
    return error, seconds, megabytes("VmHWM") / 1024


def wide() -> None:
    for method in ("em", "mixture") if WIDE_CASE.exists() else ():
        frame, truth = pd.read_csv(WIDE_CASE / "data.csv"), pd.read_csv(WIDE_CASE / "truth.csv")
        errors = (fill(frame, method) - truth).to_numpy()[frame.isna()]
        target(f"85 × 120, method {method}: RMSE", np.sqrt(np.mean(errors**2)), most=0.81)
    by_method = {}
    for method in ("KNNImputer", "em", "mixture"):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # so that the peak of memory is its own
            by_method[method] = pool.submit(wide_table, method).result()
    table(["6,000 × 750", "RMSE", "s", "GB"], ([name, *np.round(row, 2)] for name, row in by_method.items()))
    for method in ("em", "mixture"):
        error, seconds, memory = by_method[method]
        target(f"6,000 × 750, method {method}: RMSE over KNNImputer's", error / by_method["KNNImputer"][0], most=1)
        target(f"6,000 × 750, method {method}: seconds", seconds, most=60)
        target(f"6,000 × 750, method {method}: gigabytes", memory, most=3)


PARTS = {part.__name__: part for part in (accuracy, uncertainty, pooling, speed, robustness, wide)}


def main(parts: Sequence[str] = ()) -> None:
    warnings.simplefilter("ignore")
    fill(hide(load("penguins").iloc[::4], 0))  # loads the libraries, outside any timing
    for name in parts or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
