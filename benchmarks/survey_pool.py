"""`pool` agrees with the R packages survey and mice on a synthetic stratified cluster sample.

With `--save`, R's answers are written to the file that the tests read.
"""

from __future__ import annotations

import io
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, has_r, run_r, target

import emdsl

DESIGN = {"weights": "w", "strata": "stratum", "clusters": "psu"}
TIGHT = "control = glm.control(1e-14, 100)"
# Each has our formula and options, an analysis in R of the design `d`, and its complete-data degrees of freedom.
CASES = [
    ("y ~ x + g", DESIGN, "svyglm(y ~ x + g, d)", "fit$df.residual"),
    ("y ~ x where years > 2", {"weights": "w"}, "svyglm(y ~ x, subset(d, years > 2))", "fit$df.residual"),
    ("ill ~ x + g", {"family": "logistic"}, f"glm(ill ~ x + g, binomial, d$variables, {TIGHT})", "fit$df.residual"),
    (
        "ill ~ x + g",
        {"family": "logistic", **DESIGN},
        f"svyglm(ill ~ x + g, d, family = quasibinomial, {TIGHT})",
        "fit$df.residual",
    ),
    (
        "visits ~ x",
        {"family": "poisson", "exposure": "years", **DESIGN},
        f"svyglm(visits ~ x + offset(log(years)), d, family = quasipoisson, {TIGHT})",
        "fit$df.residual",
    ),
    ("mean(y)", {"weights": "w"}, "svymean(~y, d)", "degf(d)"),
    ("mean(y) by g", DESIGN, "svyby(~y, ~g, d, svymean)", "sapply(letters[1:3], function(k) degf(subset(d, g == k)))"),
    ("sum(y) by g", DESIGN, "svyby(~y, ~g, d, svytotal)", "sapply(letters[1:3], function(k) degf(subset(d, g == k)))"),
    ("share(g) where x > 55", DESIGN, "svymean(~g, subset(d, x > 55))", "degf(subset(d, x > 55))"),
    ("sum(x > 55)", DESIGN, "svytotal(~as.numeric(x > 55), d)", "degf(d)"),
]
POOL = """
suppressMessages({library(survey); library(mice)}); long <- read.csv(given[1])
each <- lapply(split(long, long$.imp), function(table) {
  d <- svydesign(%s, strata = %s, weights = %s, data = table, nest = TRUE); fit <- %s
  list(q = coef(fit), u = if (inherits(fit, "glm")) diag(vcov(fit)) else as.vector(SE(fit))^2, df = %s + 0 * coef(fit))
})
of <- function(name, at) sapply(each, function(one) one[[name]][at])
write.csv(do.call(rbind, lapply(seq_along(each[[1]]$q), function(at) {
  p <- pool.scalar(of("q", at), of("u", at), n = min(of("df", at)) + 1)
  data.frame(estimate = p$qbar, se = sqrt(p$t), df = p$df, fmi = p$fmi)
})), row.names = FALSE)
"""


def survey_draws(rows: int = 120, m: int = 4) -> pd.DataFrame:
    """A synthetic stratified cluster sample. A fifth of its rows differ between the imputations."""
    generator = np.random.default_rng(5)
    fixed = pd.DataFrame({"stratum": np.arange(rows) % 4, "psu": np.arange(rows) // 4 % 5})
    fixed["w"], fixed["years"] = generator.integers(10, 200, rows), generator.integers(1, 6, rows)

    def answers() -> pd.DataFrame:
        x, g = generator.normal(50, 10, rows).round(1), generator.choice(list("abc"), rows)
        score = (x - 50) / 20 + 0.5 * (g == "b") + 0.1 * fixed.psu
        ill = (generator.logistic(size=rows) < score) * 1
        visits = generator.poisson(fixed.years * np.exp(score / 2))
        y = (10 * score + generator.normal(0, 5, rows)).round(2)
        return pd.DataFrame({"x": x, "g": g, "y": y, "ill": ill, "visits": visits})

    observed = answers()[rows // 5 :]
    tables = [fixed.join(pd.concat([answers()[: rows // 5], observed])) for _ in range(m)]
    return pd.concat([table.assign(**{".imp": at + 1}) for at, table in enumerate(tables)], ignore_index=True)


def main() -> None:
    if not has_r("mice") or not has_r("survey"):
        return
    draws, saved = survey_draws(), []
    with tempfile.TemporaryDirectory() as folder:
        draws.to_csv(path := Path(folder) / "draws.csv", index=False)
        for formula, options, analysis, df in CASES:
            design = (
                "~psu" if "clusters" in options else "~1",
                "~stratum" if "strata" in options else "NULL",
                "~w",
            )
            theirs = pd.read_csv(io.StringIO(run_r(POOL % (*design, analysis, df), path)))
            ours = emdsl.pool(draws, formula, **options).columns
            worst = max(np.abs(ours[name] / theirs[name] - 1).max() for name in theirs)
            target(f"{formula} ({', '.join(options)}): largest relative difference", worst, most=1e-6)
            saved.append({"formula": formula, "options": options, **theirs.to_dict("list")})
    if "--save" in sys.argv:
        (ROOT / "tests/commands/pooled-by-r.json").write_text("[\n" + ",\n".join(map(json.dumps, saved)) + "\n]\n")


if __name__ == "__main__":
    main()
