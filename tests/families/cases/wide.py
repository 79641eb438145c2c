import numpy as np
import pandas as pd
from families.suite import Case, Refusal

FAMILY = "em.wide"
generator = np.random.default_rng(0)
WHOLE = generator.standard_normal((24, 2)) @ generator.standard_normal((2, 16)) + generator.standard_normal((24, 16))
TABLE = pd.DataFrame(WHOLE).add_prefix("v").mask(generator.random(WHOLE.shape) < 0.08)
TABLE.loc[:2, "v0"] = np.nan
MODEL = "var v0 .. v15; v0 .. v15 ~ 1; method em"
TOTAL = round(WHOLE[:, 0].sum(), 2)

CASES = [
    Case("joint", MODEL, TABLE, draws=100),
    Case("total", f"{MODEL}; sum(v0) = {TOTAL}", TABLE, lambda filled: np.isclose(filled.v0.sum(), TOTAL), draws=30),
]

REFUSALS = [Refusal("too few observed values of `v1`", MODEL, TABLE.assign(v1=TABLE.v1[:3]))]
