import numpy as np
from families.suite import Case, Refusal, meets_totals, synthetic_table

FAMILY = "em.normal"
TABLE = synthetic_table(holes=("x", "y", "z"), share=0.08)
SUMS = TABLE.assign(both=synthetic_table(holes=()).eval("x + y"))

CASES = [
    Case("regression", "var x, y; factor g; y ~ x + g; method em", synthetic_table()),
    Case("joint", "var x, y, z; x, y, z ~ 1; method em", TABLE),
    Case("chain", "var x, y, size; factor g; x ~ 1; y ~ x + g; log(size) ~ x; method em", TABLE),
    Case("totals", "var x, y, z; x, y, z ~ 1; sum(y) = y_total by g; method em", TABLE, meets_totals("y")),
    Case(
        "row rule",
        "var x, y, z; x, y, z ~ 1; x + y = both; method em",
        SUMS,
        lambda filled: np.isclose(filled.x + filled.y, filled.both),
    ),
    Case(
        "totals of logs",
        "var x, size; x, log(size) ~ 1; sum(size) = size_total by g; method em",
        synthetic_table(holes=("x", "size")),
        meets_totals("size"),
        draws=30,
    ),
]

REFUSALS = [
    Refusal(
        "no row observes `x` with `y`",
        "var x, y; x, y ~ 1; method em",
        TABLE.assign(x=TABLE.x[:50], y=TABLE.y[50:]),
    ),
    Refusal("line 2", "var x, y; y ~ x + x^2; x ~ 1; method em", TABLE),
]
