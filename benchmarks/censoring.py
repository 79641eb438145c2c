"""Detection limits on real tables, under `method em` and `method mixture`, and pooled coverage."""

from __future__ import annotations

import time
from collections.abc import Sequence

import forests
import numpy as np
import pandas as pd
from common import REFERENCE, table, target

import emdsl

METHODS = ("em", "mixture")
HIDDEN_SHARE, POOLED_TABLES = 0.4, 400


def solved(texts: pd.DataFrame, method: str) -> emdsl.Result:
    """All the columns' logs, in one joint model."""
    model = f"censored {', '.join(texts)}\n{', '.join(f'log({name})' for name in texts)} ~ 1\nmethod {method}\n"
    return emdsl.solve(model, texts, costs=False, jobs=1)


def scored(texts: pd.DataFrame, truth: pd.DataFrame, limits: pd.Series, method: str) -> pd.DataFrame:
    """The columns that `limits` names get these limits. The result has a row for each known value that they hide."""
    hidden = truth < limits.reindex(truth.columns)
    cells = solved(texts.mask(hidden, "<" + limits.astype(str), axis=1), method).cells
    places = cells.row - 1, truth.columns.get_indexer(cells.variable)
    actual = truth.to_numpy()[places]
    return pd.DataFrame(
        {
            "column": cells.variable,
            "ours": np.log(cells.value / actual) ** 2,
            "half": np.log(cells.variable.map(limits).astype(float) / 2 / actual) ** 2,
            "covered": (cells.lower <= actual) & (actual <= cells.upper),
        }
    )[hidden.to_numpy()[places] & ~texts.apply(is_below).to_numpy()[places]]


def is_below(column: pd.Series) -> pd.Series:
    return column.str.startswith("<", na=False)


def over_half(scores: pd.DataFrame) -> float:
    return float(np.sqrt(scores.ours.sum() / scores.half.sum()))


def wells() -> None:
    if not (path := REFERENCE / "published" / "bgs_wells.csv").exists():
        print("skipped: the British Geological Survey's wells are not here")
        return
    texts = pd.read_csv(path, skiprows=[0, 1, 2, 3, 5], dtype=str).loc[:, "As":"Zn"]
    below, numbers = texts.apply(is_below), texts.apply(lambda column: pd.to_numeric(column.str.lstrip("< ")))
    print(f"{len(texts):,} wells, {texts.shape[1]} analytes, {below.sum().sum():,} cells below a limit")
    for method in METHODS:
        started = time.process_time()
        filled = solved(texts, method).data.astype(float)
        target(f"{method}: CPU seconds for the joint model", time.process_time() - started, most=60)
        wrong = ~(filled > 0) | (below & (filled >= numbers))
        target(f"{method}: cells unfilled or outside their limit", wrong.sum().sum(), most=0)

    # Only where the laboratory detected nearly everything is the truth known for all cells below a raised limit.
    detected = list(texts.columns[below.mean() < 0.01])
    rows = []
    for share in (0.3, 0.5):
        limits = numbers.quantile(share)
        for design, groups in (("one at a time", [[name] for name in detected]), ("all at once", [detected])):
            for method in METHODS:
                scores = pd.concat([scored(texts, numbers, limits[group], method) for group in groups])
                label = f"{method}: log error over half the limit's, {share:.0%} hidden, {design}"
                target(label, over_half(scores), most=0.7)
                by_column = pd.Series({name: over_half(some) for name, some in scores.groupby("column")})
                worst, coverage = f"{by_column.max():.2f} ({by_column.idxmax()})", f"{scores.covered.mean():.0%}"
                rows.append((f"{share:.0%}", design, method, f"{over_half(scores):.2f}", worst, coverage))
    table(["hidden", f"of {len(detected)} analytes", "method", "log error", "worst analyte", "covered"], rows)


def positive_columns(names: Sequence[str]) -> None:
    """The lowest values of every positive column with many values are hidden below a limit, all at once."""
    rows, coverages, ratios = [], [], []
    for name in names:
        truth = forests.load(name).select_dtypes("number")
        if (truth := truth.loc[:, (truth > 0).all() & (truth.nunique() > 25)]).shape[1] < 3:
            continue
        em, mixture = (scored(truth.astype(str), truth, truth.quantile(HIDDEN_SHARE), method) for method in METHODS)
        ratios.append(over_half(mixture) / over_half(em))
        coverages.append([em.covered.mean(), mixture.covered.mean()])
        rows.append((name, f"{ratios[-1]:.2f}", *(f"{share:.0%}" for share in coverages[-1])))
    rows.append(("mean", f"{np.mean(ratios):.2f}", *(f"{share:.0%}" for share in np.mean(coverages, axis=0))))
    table(["table", "mixture's log error over em's", "em covers", "mixture covers"], rows)


def pooling() -> None:
    """Rubin's intervals from 10 draws of `method mixture`, where half of a normal response is below a limit."""
    covered = []
    for seed in range(POOLED_TABLES):
        x, error = np.random.default_rng(seed).standard_normal((2, 300))
        frame = pd.DataFrame({"x": x, "y": np.where(x + error < 0, "<1", (1 + x + error).astype(str))})
        draws = emdsl.draw("var x\ncensored y\ny ~ x\nmethod mixture\n", frame, 10, seed=seed, jobs=1)
        mean, line = (emdsl.pool(draws, formula).columns for formula in ("y ~ 1", "y ~ x"))
        covered.append([mean["lower"][0] <= 1 <= mean["upper"][0], line["lower"][1] <= 1 <= line["upper"][1]])
    for name, share in zip(("mean", "slope"), np.mean(covered, axis=0), strict=True):
        target(f"mixture: coverage of the pooled {name}", share, least=0.9)


def main() -> None:
    positive_columns(list(forests.TEN))
    positive_columns(list(forests.HELD_OUT))
    pooling()
    wells()
