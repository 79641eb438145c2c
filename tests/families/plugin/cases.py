from families.suite import Case, Refusal, synthetic_table

FAMILY = "hotdeck.random"
TABLE = synthetic_table(holes=("y", "z"))
MODEL = "var y, z; y ~ 1; z ~ 1; method hotdeck"

CASES = [
    Case("plain", MODEL, TABLE, idle=["y <= 1000"]),
    Case("bounded", f"{MODEL}; y >= 22", TABLE, lambda filled: filled.y[TABLE.y.isna()] >= 22, idle=["z >= 0"]),
]

REFUSALS = [
    Refusal("fits only `y ~ 1`", "var x, y; y ~ x; method hotdeck", TABLE),
    Refusal("no constraint but bounds", f"{MODEL}; sum(y) = y_total by g", TABLE),
    Refusal("has no donor", f"{MODEL}; y >= 500", TABLE),
]
