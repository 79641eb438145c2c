import numpy as np
from families.suite import Case, Refusal, meets_totals, synthetic_table

FAMILY = "ancova.least_squares"
TABLE = synthetic_table()

CASES = [
    Case("regression", "var x, y; factor g; y ~ x + g", TABLE),
    Case(
        "two equations",
        "var x, y, size; y ~ x; log(size) ~ x",
        synthetic_table(holes=("y", "size")),
    ),
    Case("totals", "var x, y; y ~ x; sum(y) = y_total by g", TABLE, meets_totals("y")),
    Case(
        "totals of logs",
        "var x, size; log(size) ~ x; sum(size) = size_total by g",
        synthetic_table(holes=("size",)),
        meets_totals("size"),
        draws=30,
    ),
    Case(
        "bounds and whole numbers",
        "var x, y; y ~ x; 19 <= y <= 23; integer y",
        TABLE,
        lambda filled: filled.y[TABLE.y.isna()].isin(range(19, 24)),
        reports_mean=False,
        draws=5,
    ),
]

REFUSALS = [Refusal("`y` has no observed value", "var x, y; y ~ x", TABLE.assign(y=np.nan))]
