"""Categories and scales: shares, agreement with R, calibration, forests, mice and pooled coverage."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import forests
import numpy as np
import pandas as pd
from bounds import survreg
from common import has_r, run_r, table, target
from scipy.special import expit, ndtri

import emdsl

MASKS, TABLES, IMPUTATIONS = 40, 2_000, 20


def synthetic(rows: int, seed: int) -> pd.DataFrame:
    """One column of each kind. The categories follow logits and a skewed `x`, so no model here is the true one."""
    generator = np.random.default_rng(seed)
    x, z = generator.gamma(4, 0.5, rows) - 2, generator.standard_normal(rows)
    utilities = np.outer(x, [0, 1, -1, 0.5]) + np.outer(z, [0, 0, 0.5, -1]) + [1, 0, 0, -1]
    frame = pd.DataFrame({"x": x, "z": z})
    frame["common"] = np.where(generator.random(rows) < expit(x - z - 1.8), "yes", "no")
    frame["rare"] = np.where(generator.random(rows) < expit(x - 4.5), "yes", "no")
    frame["kind"] = np.array(list("abcd"))[(utilities + generator.gumbel(size=(rows, 4))).argmax(axis=1)]
    frame["rating"] = np.digitize(x + z + generator.logistic(size=rows), [-4, -2.5, -1, 0.7]) + 1.0
    return frame


LEVELLED = ["common", "rare", "kind", "rating"]
MODEL = "var x, z\nfactor common, rare, kind\nordered rating\nx, common, rare, kind, rating ~ z\nmethod em\n"


def masked(truth: pd.DataFrame, seed: int) -> pd.DataFrame:
    """A quarter of the cells go missing, more of them where `z`, which stays complete, is high."""
    chance = 0.5 * expit(truth.z.to_numpy()[:, None]) * (truth.columns != "z")
    return truth.mask(np.random.default_rng([seed, 1]).random(truth.shape) < chance)


def shares_and_calibration() -> None:
    drawn, hidden, forecasts = ({name: [] for name in LEVELLED} for _ in range(3))
    for seed in range(MASKS):
        truth = synthetic(1000, seed)
        frame = masked(truth, seed)
        draws, found = list(emdsl.draw(MODEL, frame, 5, seed=seed, jobs=1)), emdsl.solve(MODEL, frame).probabilities
        for name in LEVELLED:
            drawn[name] += [filled[name][frame[name].isna()] for filled in draws]
            hidden[name].append(truth[name][frame[name].isna()])
            levels = found[found.variable == name]
            actual = truth[name].astype(str).str.removesuffix(".0").to_numpy()[levels.row - 1]
            forecasts[name].append(pd.DataFrame({"said": levels.probability, "was": levels.level == actual}))
    rows = []
    for name in LEVELLED:
        true = pd.concat(hidden[name]).value_counts(normalize=True)
        gap = (pd.concat(drawn[name]).value_counts(normalize=True) - true).abs().max()
        pairs = pd.concat(forecasts[name])
        bins = pairs.groupby(np.minimum(pairs.said * 10, 9).astype(int))
        misses, sizes = (bins.was.mean() - bins.said.mean()).abs(), bins.size()
        worst = misses[sizes >= 1000].max()
        rows.append((name, f"{true.min():.3f}", f"{gap:.4f}", f"{misses @ sizes / sizes.sum():.4f}", f"{worst:.4f}"))
        target(f"drawn less true share, {name}", gap, most=0.02)
        target(f"calibration in the worst tenth with 1,000 forecasts, {name}", worst, most=0.03)
    table(["column", "rarest share", "drawn less true share", "mean calibration error", "worst tenth"], rows)


def in_r(frame: pd.DataFrame, code: str) -> str:
    """`code` finds the table in `d`."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "table.csv", index=False)
        return run_r(f"d <- read.csv(given[1], na.strings = '', stringsAsFactors = TRUE); {code}", path)


def agreement() -> None:
    if not (has_r("MASS") and has_r("survival")):
        return
    frame = masked(synthetic(1000, 0), 0).assign(x=synthetic(1000, 0).x)
    edges = np.array([-np.inf, -1, 0, 2, np.inf])
    bracket = np.digitize(frame.x + frame.z + ndtri(np.random.default_rng(0).random(1000)), edges)
    frame = frame.assign(y=np.nan, low=edges[bracket - 1], high=edges[bracket]).replace([-np.inf, np.inf], np.nan)
    show = "cat(format({}, digits = 15))"
    probit = "glm(common ~ x + z, binomial('probit'), d, control = list(epsilon = 1e-14))"
    ordered = "MASS::polr(factor(rating) ~ x + z, d, method = 'probit', control = list(reltol = 1e-15))"
    fits = {
        "probit": ("factor common\ncommon ~ x + z", in_r(frame, show.format(f"coef({probit})")).split()),
        "ordered probit": (
            "ordered rating\nrating ~ x + z",
            in_r(frame, f"fit <- {ordered}; " + show.format("c(coef(fit), fit$zeta)")).split(),
        ),
        "interval regression": ("var y\ny ~ x + z\nlow <= y <= high", survreg(frame, "low, high", "x + z")),
    }
    for name, (model, theirs) in fits.items():
        ours = emdsl.solve(f"var x, z\n{model}\nmethod em\n", frame, costs=False).coefficients.estimate
        target(f"largest difference from R, {name}", np.abs(ours - np.array(theirs, dtype=float)).max(), most=1e-4)


def drawing_seconds(model: str, frame: pd.DataFrame) -> float:
    started = time.process_time()
    list(emdsl.draw(model, frame, IMPUTATIONS, jobs=1))
    return time.process_time() - started


def against_forests_and_mice() -> None:
    with_mice, rows, ratios, speeds = has_r("mice"), [], [], []
    for name in forests.TEN:
        truth = forests.load(name)
        if not (factors := forests.factors_of(truth)):
            continue
        numbers = ", ".join(forests.numbers_of(truth))
        model = f"var {numbers}\nfactor {', '.join(factors)}\n{', '.join(truth)} ~ 1\nmethod em\n"
        frames, errors = [forests.hide(truth, seed) for seed in range(forests.MASKS)], []
        for frame in frames:
            fills = emdsl.solve(model, frame, costs=False).data, forests.run_peer("missForest", frame).filled
            errors.append([forests.category_error(filled, frame, truth) for filled in fills])
        ours, theirs = np.mean(errors, axis=0)
        seconds, mice = np.median([drawing_seconds(model, frames[0]) for _ in range(5)]), np.nan
        if with_mice:
            call = f"suppressMessages(library(mice)); used <- system.time(mice(d, {IMPUTATIONS}, printFlag = FALSE))"
            mice = float(in_r(frames[0], f"{call}; cat(used[['user.self']] + used[['sys.self']])").split()[-1])
        ratios.append(ours / theirs)
        speeds.append(mice / seconds)
        figures = f"{ours:.3f}", f"{theirs:.3f}", f"{ratios[-1]:.2f}", f"{seconds:.2f}", f"{mice:.1f}"
        rows.append((name, *figures, f"{speeds[-1]:.0f}"))
    table(["table", "wrong", "missForest", "ratio", "20 draws, CPU s", "mice, CPU s", "times as fast"], rows)
    target("wrong categories over missForest's, mean of the tables", np.mean(ratios), most=1.03)
    if with_mice:
        target("times as fast as mice, on the table where that is least", min(speeds), least=10)


def pooled_logistic() -> None:
    truth, covered = np.array([-0.5, 0.8, -0.7, 0.5]), []
    for seed in range(TABLES):
        generator = np.random.default_rng([seed, 2])
        z = generator.standard_normal(400)
        x, group = 0.5 * z + generator.standard_normal(400), generator.random(400) < expit(z)
        y = generator.random(400) < expit(truth @ [np.ones(400), x, group, z])
        frame = pd.DataFrame({"z": z, "x": x, "g": np.where(group, "b", "a"), "y": np.where(y, "yes", "no")})
        draws = emdsl.draw(
            "var x, z\nfactor g, y\nx, g, y ~ z\nmethod em\n", masked(frame, seed), 10, seed=seed, jobs=1
        )
        terms = emdsl.pool(draws, "y ~ x + g + z", family="logistic").to_dict()["coefficients"]
        covered.append([term["lower"] <= value <= term["upper"] for term, value in zip(terms, truth, strict=True)])
    shares = np.mean(covered, axis=0)
    table([term["term"] for term in terms], [[f"{share:.1%}" for share in shares]])
    for term, share in zip(terms, shares, strict=True):
        target(f"pooled logistic coefficient covered, {term['term']}", share, 0.93, 0.97)


def main() -> None:
    shares_and_calibration()
    agreement()
    against_forests_and_mice()
    pooled_logistic()
