"""Time, peak memory and error beside the peers, on synthetic tables."""

from __future__ import annotations

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, has_r, table, target
from contenders import Measure, holes_of, measure, measure_r
from synthetic import correlated, two_way, with_holes

Case = tuple[pd.DataFrame, np.ndarray]  # a table, and the true values of its missing cells
rows: list[list[str]] = []


def normal(height: int, width: int, share: float) -> Case:
    truth = correlated(height, width, 0)
    frame = with_holes(truth, share, 0)
    return frame, holes_of(truth.to_numpy(), frame)


def one_response(height: int, groups: int = 1000) -> Case:
    truth, generator = correlated(height, 20, 0), np.random.default_rng(1)
    truth["g"] = generator.integers(groups, size=height)
    hidden = generator.random(height) < 0.1
    return truth.assign(total=truth.groupby("g").x0.transform("sum"), x0=truth.x0.mask(hidden)), truth.x0[
        hidden
    ].to_numpy()


def suppressed(areas: int) -> Case:
    truth = two_way(areas, 20, 0)
    hidden = np.random.default_rng(1).random(len(truth)) < 0.3
    return truth.assign(jobs=truth.jobs.mask(hidden)), truth.jobs[hidden].to_numpy()


def record(task: str, name: str, found: Measure, case: Case) -> float:
    """Of several draws, the error is that of their mean."""
    error = float(np.sqrt(np.mean((np.atleast_2d(found.cells).mean(axis=0) - case[1]) ** 2)))
    rows.append([task, name, f"{found.seconds:.3g}", f"{found.peak:,.0f}", f"{error:.4g}"])
    return error


def compare(task: str, case: Case, ours: Measure, peers: dict[str, tuple[Measure, float]], name: str = "emdsl") -> None:
    error = record(task, name, ours, case)
    for peer, (theirs, times) in peers.items():
        target(f"{task}: times as fast as {peer}", theirs.seconds / ours.seconds, least=times)
        target(f"{task}: error relative to {peer}", error / record("", peer, theirs, case), most=1.005)


def growth(task: str, small: Measure, large: Measure) -> None:
    target(f"{task}: time for ten times the rows", large.seconds / small.seconds, most=12)
    target(f"{task}: added memory for ten times the rows", large.added / small.added, most=12)


def likelihood() -> None:
    case, larger, small = normal(100_000, 20, 0.1), normal(1_000_000, 20, 0.1), normal(500, 20, 0.1)[0]
    ours, peers = (
        measure("em", case[0], small),
        {"IterativeImputer": (measure("iterative_imputer", case[0], small), 50.0)},
    )
    if has_r("Amelia"):
        peers["Amelia (one draw)"] = (
            measure_r("Amelia", "amelia(x, m = 1, boot.type = 'none', p2s = 0)", "fit$imputations", case[0], 5),
            12,
        )
    compare("`em`, 100,000 × 20", case, ours, peers)
    compare("`em`, 1,000,000 × 20", larger, large := measure("em", larger[0], small), {})
    growth("`em`", ours, large)


def drawing() -> None:
    case, peers = normal(10_000, 20, 0.1), {}
    if has_r("mice"):
        peers["mice"] = (
            measure_r(
                "mice", "mice(x, m = 20, method = 'norm', printFlag = FALSE)", "complete(fit, 'all')", case[0], 1
            ),
            20.0,
        )
    compare("20 draws, 10,000 × 20", case, measure("draws", case[0], normal(500, 20, 0.1)[0]), peers)


def response_only() -> None:
    cases, small = [one_response(height) for height in (100_000, 1_000_000, 10_000_000)], one_response(20_000, 10)[0]
    tenth, ours, tenfold = (measure("with_totals", case[0], small) for case in cases)
    compare("one response, 100,000 × 20, 1,000 totals", cases[0], tenth, {})
    compare(
        "one response, 1,000,000 × 20, 1,000 totals",
        cases[1],
        ours,
        {"statsmodels (no totals)": (measure("statsmodels_ols", cases[1][0], small), 1)},
    )
    compare("one response, 10,000,000 × 20, 1,000 totals", cases[2], tenfold, {})
    growth("one response, up to 1,000,000", tenth, ours)
    growth("one response, from 1,000,000", ours, tenfold)
    target("one response: peak memory over the numeric table", ours.peak / (1e6 * 20 * 8 / 2**20), most=6)


def equation_9() -> None:
    case, small = normal(10_000, 6, 0.15), normal(200, 6, 0.05)[0]
    direct, ipopt = (measure(job, case[0], small) for job in ("direct", "ipopt"))
    compare("equation (9), 10,000 × 6", case, direct, {"emdsl, `ipopt`": (ipopt, 10)}, "emdsl, `direct`")
    target("equation (9): largest difference of the two", np.abs(direct.cells - ipopt.cells).max(), most=1e-6)


def both_totals() -> None:
    cases = [suppressed(areas) for areas in (300, 3000)]
    tenth, whole = (measure("two_way", case[0], suppressed(100)[0]) for case in cases)
    compare("two-way table, 300 × 20, logs", cases[0], tenth, {})
    compare("two-way table, 3,000 × 20, logs", cases[1], whole, {})
    target("two-way table: time for ten times the areas", whole.seconds / tenth.seconds, most=20)
    target("two-way table: peak megabytes", whole.peak, most=2000)


def start_up() -> None:
    commands = {
        "`emdsl check MODEL`": [Path(sys.executable).with_name("emdsl"), "check", ROOT / "models" / "suppressed.emm"],
        "`import pandas`": [sys.executable, "-c", "import pandas"],
    }
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(11):
        for name, command in commands.items():
            started = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            times[name].append(time.perf_counter() - started)
    ours, theirs = (float(np.median(own)) for own in times.values())
    rows.extend(
        [task, name, f"{np.median(own):.3g}", "", ""]
        for task, (name, own) in zip(("start-up", ""), times.items(), strict=True)
    )
    target("start-up: time relative to importing pandas", ours / theirs, most=1)


def main() -> None:
    for part in (likelihood, drawing, response_only, equation_9, both_totals, start_up):
        part()
    table(["task", "tool", "seconds", "peak MB", "RMSE"], rows)
