import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import MODELS, shipped

import emdsl


@pytest.fixture(scope="module")
def long():
    return emdsl.draw(MODELS / "firms.emm", shipped("firms"), 6).data


def test_rubins_rules_with_barnard_rubin_degrees_of_freedom(long):
    fits = [smf.ols("sales ~ wages + region", own).fit() for _, own in long[long[".imp"] > 0].groupby(".imp")]
    order = ["Intercept", "wages", "region[T.south]", "region[T.west]"]
    estimates, variances = (pd.DataFrame([getattr(own, name)[order] for own in fits]) for name in ("params", "bse"))
    within, between = (variances**2).mean(), 7 / 6 * estimates.var()
    ratio = between / within
    large, observed = 5 * (1 + 1 / ratio) ** 2, 57 / 59 * 56 / (1 + ratio)
    df = large * observed / (large + observed)
    found = emdsl.pool(long, "sales ~ wages + region").coefficients
    expected = np.column_stack([estimates.mean(), np.sqrt(within + between), df, (ratio + 2 / (df + 3)) / (ratio + 1)])
    np.testing.assert_allclose(found[["estimate", "se", "df", "fmi"]], expected, rtol=1e-9)


def test_formulas_take_transforms_factors_and_conditions(long):
    found = emdsl.pool(
        long.assign(size=(long.staff > 20) * 5),
        'log(costs) ~ log(staff) + size where region != "west"',
        factors=["size"],
    )
    assert found.terms == ("(intercept)", "log(staff)", "size[5]")
    assert found.columns["between"] == pytest.approx([0] * 3)
    assert emdsl.pool(long[[".imp", ".id", "sales", "staff"]], "sales ~ .").terms == ("(intercept)", "staff")


@pytest.mark.parametrize(
    ("change", "formula", "said"),
    [
        (lambda own: own.drop(columns=".imp"), "sales ~ wages", "no column `.imp`"),
        (lambda own: own[own[".imp"] < 2], "sales ~ wages", "at least 2 imputations"),
        (lambda own: own, "sales ~ price", "`price` is missing in imputation 1"),
        (lambda own: own, "sales ~ wage", "no column `wage`"),
        (lambda own: own, "sales ~ wages +", "<formula>:"),
        (lambda own: own, "sales, wages ~ 1", "one response"),
        (lambda own: own, "sales", "<formula>:1"),
    ],
)
def test_bad_calls_say_what_is_wrong(long, change, formula, said):
    with pytest.raises(emdsl.EmdslError, match=said):
        emdsl.pool(change(long), formula)
