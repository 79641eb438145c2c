import numpy as np
from dependent import clusters, panel
from families.suite import Case, Refusal, meets_totals

FAMILY = "em.mixed"
CLUSTERS = "var y, x; factor school; method em"
PANEL = "var y, x; factor unit; method em; series t by unit"


def rising(filled):
    return filled.groupby("unit").y.diff().dropna() >= -1e-9


def with_totals(frame, seed):
    frame = frame.assign(y_total=frame.groupby("g").y.transform("sum"))
    return frame.assign(y=frame.y.mask(np.random.default_rng(seed).random(len(frame)) < 0.2))


logs = clusters(groups=20, size=5, holes=0)
logs = with_totals(logs.assign(y=np.exp(logs.y / 8), g=np.arange(len(logs)) % 3), 1)
sums = panel(units=8, periods=12, holes=0)
sums = with_totals(sums.assign(g=sums.t // 4), 2)
stock = panel(units=8, periods=12, holes=0.15)
stock["y"] += 8 * stock.t
stock["y"] = stock.y.where(stock.y >= stock.groupby("unit").y.cummax())

CASES = [
    Case("random slopes", f"{CLUSTERS}; y ~ x + (x | school)", clusters(groups=20, size=6), draws=30),
    Case(
        "totals of logs",
        f"{CLUSTERS}; log(y) ~ x + (1 | school); sum(y) = y_total by g",
        logs,
        meets_totals("y"),
        draws=8,
    ),
    Case("panel with totals", f"{PANEL}; y ~ x + (1 | unit); sum(y) = y_total by g", sums, meets_totals("y"), draws=20),
    Case("rising", f"{PANEL}; y ~ x + unit + t; var t; y >= lag(y)", stock, rising, draws=8),
]

REFUSALS = [
    Refusal("same point of one series", "var y, x; method em; series t; y ~ x", panel(units=2, periods=5)),
    Refusal("a random slope needs y", f"{CLUSTERS}; x ~ y + (y | school)", clusters(groups=5, size=4)),
    Refusal("too few to estimate", f"{CLUSTERS}; y ~ x + (1 | school)", clusters(groups=2, size=1, holes=0)),
    Refusal("a term of its own", f"{CLUSTERS}; x ~ y^2 + (1 | school)", clusters(groups=5, size=4)),
]
