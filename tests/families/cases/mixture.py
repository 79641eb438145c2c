import numpy as np
from families.suite import Case, Refusal, meets_totals, synthetic_table

FAMILY = "mixture.mixture"
TABLE = synthetic_table(holes=("x", "y", "size"), share=0.08)
SUMS = TABLE.assign(both=synthetic_table(holes=()).eval("x + y"))
KINDS = synthetic_table(holes=("g", "y", "z"), share=0.08)
KINDS = KINDS.assign(grade=(KINDS.z / 4).round().clip(11, 14), spent=(KINDS.y - 18).clip(lower=0))

CASES = [
    Case("numbers", "var x, y, size; factor g; x, y, size ~ g; method mixture", TABLE, draws=100),
    Case(
        "kinds",
        "var x, spent; factor g; ordered grade; x, spent, g, grade ~ 1; spent >= 0; method mixture",
        KINDS,
        lambda filled: filled.grade.isin(KINDS.grade.dropna()) & (filled.spent >= 0),
        idle=["spent <= 1000", "sum(spent) <= 100000", "spent + grade <= 1000"],
        draws=100,
    ),
    Case(
        "totals",
        "var x, size; x, size ~ 1; sum(size) = size_total by g; method mixture",
        TABLE,
        meets_totals("size"),
        draws=30,
    ),
    Case(
        "row rule",
        "var x, y, z; x, y, z ~ 1; x + y = both; method mixture",
        SUMS.assign(y=SUMS.y.mask(SUMS.x.isna())),
        lambda filled: np.isclose(filled.x + filled.y, filled.both),
        draws=30,
    ),
]

REFUSALS = [
    Refusal("cannot fit `twoway`", "var x, y; twoway x, y; method mixture", TABLE),
    Refusal("takes no `weights`", "var x, y, z; x, y ~ 1; weights z; method mixture", TABLE),
    Refusal("too few observed values of `y`", "var x, y; x, y ~ 1; method mixture", TABLE.assign(y=TABLE.y[:4])),
]
