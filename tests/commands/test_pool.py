import json
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.proportion import proportion_confint
from support import MODELS, ROOT, codes, message, shipped
from survey_pool import DESIGN, survey_draws

import emdsl


@pytest.fixture(scope="module")
def long():
    return emdsl.draw(MODELS / "firms.emm", shipped("firms"), 6).data


def test_rubins_rules_with_barnard_rubin_degrees_of_freedom(long):
    fits = [smf.ols("sales ~ wages + region", table).fit() for _, table in long[long[".imp"] > 0].groupby(".imp")]
    order = ["Intercept", "wages", "region[T.south]", "region[T.west]"]
    estimates, variances = (pd.DataFrame([getattr(fit, name)[order] for fit in fits]) for name in ("params", "bse"))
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
        (lambda table: table.drop(columns=".imp"), "sales ~ wages", "no column `.imp`"),
        (lambda table: table[table[".imp"] < 2], "sales ~ wages", "at least 2 imputations"),
        (lambda table: table, "sales ~ price", "`price` is missing in imputation 1"),
        (lambda table: table, "sales ~ wage", "no column `wage`"),
        (lambda table: table, "sales ~ wages +", "<formula>:"),
        (lambda table: table, "sales, wages ~ 1", "one response"),
        (lambda table: table, "sales", "<formula>:1"),
    ],
)
def test_bad_calls_say_what_is_wrong(long, change, formula, said):
    with pytest.raises(emdsl.EmdslError, match=said):
        emdsl.pool(change(long), formula)


SURVEY = survey_draws()
TABLES = [table for _, table in SURVEY.groupby(".imp")]


def assert_pools(found, estimates, variances, complete_df, rtol=1e-7):
    """Rubin's rules and Barnard and Rubin's degrees of freedom, in their published form."""
    estimates, m = np.array(estimates), len(estimates)
    within, between = np.mean(variances, axis=0), (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    gamma = between / (within + between)
    df = 1 / (gamma**2 / (m - 1) + (complete_df + 3) / ((complete_df + 1) * complete_df * (1 - gamma)))
    for name, expected in (("estimate", estimates.mean(axis=0)), ("se", np.sqrt(within + between)), ("df", df)):
        np.testing.assert_allclose(found.columns[name], expected, rtol=rtol)


def peer_fits(formula, family, exposure=None, **options):
    families = {"linear": sm.families.Gaussian, "logistic": sm.families.Binomial, "poisson": sm.families.Poisson}
    fits = [
        smf.glm(formula, table, family=families[family](), exposure=exposure and table[exposure]) for table in TABLES
    ]
    fits = [model.fit(tol=1e-13, **options) for model in fits]
    return [fit.params for fit in fits], [fit.bse**2 for fit in fits]


@pytest.mark.parametrize(
    ("response", "family", "exposure"),
    [("y", "linear", None), ("ill", "logistic", None), ("visits", "poisson", None), ("visits", "poisson", "years")],
)
def test_regressions_agree_with_statsmodels(response, family, exposure):
    formula = f"{response} ~ g + x"
    found = emdsl.pool(SURVEY, formula, family=family, exposure=exposure)
    assert_pools(found, *peer_fits(formula, family, exposure), 116, rtol=1e-6)
    estimates, variances = peer_fits(formula, family, exposure, cov_type="HC0")
    robust = emdsl.pool(SURVEY, formula, family=family, exposure=exposure, robust=True)
    assert_pools(robust, estimates, np.array(variances) * 120 / 119, 116, rtol=1e-6)
    if family != "linear":
        np.testing.assert_allclose(np.log(found.coefficients.ratio_upper), found.coefficients.upper)


@pytest.mark.parametrize("case", json.loads((ROOT / "tests/commands/pooled-by-r.json").read_text()))
def test_survey_estimates_agree_with_r(case):
    """benchmarks/survey_pool.py makes these values with the R packages survey and mice."""
    found = emdsl.pool(SURVEY, case["formula"], **case["options"])
    for name in ("estimate", "se", "df", "fmi"):
        np.testing.assert_allclose(found.columns[name], case[name], rtol=1e-6)


def test_unweighted_means_by_group_are_one_sample_t_estimates():
    groups = [table[table.x > 40].groupby("stratum").y for table in TABLES]
    found = emdsl.pool(SURVEY, "mean(y) by stratum where x > 40")
    df = np.min([group.size() for group in groups], axis=0) - 1
    assert_pools(found, [group.mean() for group in groups], [group.sem() ** 2 for group in groups], df)
    assert list(found.coefficients.group) == [f"stratum {at}" for at in range(4)]
    assert found.to_dict()["coefficients"][2]["group"] == {"stratum": "2"}
    assert emdsl.pool(SURVEY, "mean(y) where x > 40 by stratum").coefficients.equals(found.coefficients)


def test_an_unweighted_total_is_uncertain_only_through_its_imputed_cells(long):
    totals = np.array([table.y.sum() for table in TABLES])
    (found,) = emdsl.pool(SURVEY, "sum(y)").to_dict()["coefficients"]
    expected = [totals.mean(), np.sqrt(1.25 * totals.var(ddof=1)), 3]
    assert [found["estimate"], found["se"], found["df"]] == pytest.approx(expected)
    (known,) = emdsl.pool(long, "total(staff)").to_dict()["coefficients"]
    assert known["se"] == 0 and known["lower"] == known["upper"] == shipped("firms").staff.sum()


def twice(**columns):
    return pd.concat([pd.DataFrame({".imp": at, **columns}) for at in (1, 2)], ignore_index=True)


def test_a_share_has_wilsons_interval_even_when_it_is_zero():
    table = twice(g=["a"] * 20 + ["b"] * 30, answer=["no"] * 47 + ["yes"] * 3)
    found = emdsl.pool(table, "share(answer) by g").coefficients.query("term == 'share(answer[yes])'")
    assert list(found.estimate) == pytest.approx([0, 0.1])
    for row, size in zip(found.itertuples(), (20, 29), strict=True):
        alpha = 2 * stats.norm.sf(stats.t.ppf(0.975, row.df))
        expected = proportion_confint(row.estimate * size, size, alpha, method="wilson")
        assert (row.lower, row.upper) == pytest.approx(expected, abs=1e-12)
    by_condition = emdsl.pool(table, 'share(answer == "yes") by g').coefficients
    np.testing.assert_array_equal(by_condition.upper, found.upper)


def test_groups_too_small_to_estimate_are_reported():
    table = twice(g=list("aaabc"), y=[1.0, 2, 3, 4, 5])
    table.loc[9, "g"] = "a"
    found = emdsl.pool(table, "mean(y), sum(y) by g")
    assert "g c" in message(found, "empty_group") and "g b" in message(found, "no_degrees_of_freedom")
    np.testing.assert_allclose(found.columns["estimate"], [2.375, 4, np.nan, 8.5, 4, 2.5])


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_perfect_prediction_gets_firths_estimates(family):
    """In a saturated model the penalty adds a half to each count."""
    found = emdsl.pool(twice(g=["a"] * 10 + ["b"] * 6, y=[1] * 4 + [0] * 12), "y ~ g", family=family)
    first, second = np.log([4.5 / 6.5, 0.5 / 6.5] if family == "logistic" else [4.5 / 10, 0.5 / 6])
    assert codes(found) == ["separation"]
    np.testing.assert_allclose(found.columns["estimate"], [first, second - first], rtol=1e-7)


@pytest.mark.parametrize("y", [[0] * 5 + [1] * 5, [1] * 10, [0] * 10])
def test_complete_separation_stays_finite(y):
    found = emdsl.pool(twice(x=np.arange(10), y=y), "y ~ x", family="logistic")
    assert codes(found) == ["separation"] and (np.abs(found.columns["estimate"]) < 10).all()


def test_a_logistic_response_may_be_two_levels():
    expected = emdsl.pool(SURVEY, "ill ~ x", family="logistic").columns["estimate"]
    for values, factors, event in [
        (SURVEY.ill.map({0: "no", 1: "yes"}), [], "ill yes"),
        (SURVEY.ill == 1, [], "ill true"),
        (SURVEY.ill + 1, ["ill"], "ill 2"),
    ]:
        found = emdsl.pool(SURVEY.assign(ill=values), "ill ~ x", family="logistic", factors=factors)
        np.testing.assert_allclose(found.columns["estimate"], expected)
        assert f"the odds are those of {event}" in repr(found)


def test_the_wrong_family_gets_a_hint():
    assert "--family logistic" in message(emdsl.pool(SURVEY, "ill ~ x"), "binary_response")
    assert not emdsl.pool(SURVEY, "visits ~ x").warnings
    assert not emdsl.pool(SURVEY, "visits ~ x + g", family="poisson", exposure="years").warnings
    assert "--robust" in message(emdsl.pool(SURVEY, "w ~ x", family="poisson"), "overdispersed")
    assert not emdsl.pool(SURVEY, "w ~ x", family="poisson", robust=True).warnings


@pytest.mark.parametrize(("response", "options"), [("y", {}), ("y", DESIGN), ("ill", {"family": "logistic"})])
def test_aliased_terms_have_no_estimate_and_leave_the_others_alone(response, options):
    found = emdsl.pool(SURVEY.assign(double=2 * SURVEY.x), f"{response} ~ years + x + double", **options)
    plain = emdsl.pool(SURVEY, f"{response} ~ years + x", **options)
    assert "`x` and `double`" in message(found, "not_unique") and np.isnan(found.columns["estimate"][2:]).all()
    np.testing.assert_allclose(found.columns["se"][:2], plain.columns["se"][:2], rtol=1e-7)


def test_longleys_certified_values():
    """NIST's Statistical Reference Datasets give the intercept and its standard error."""
    table = twice(**sm.datasets.longley.load_pandas().data)
    found = emdsl.pool(table, "TOTEMP ~ .").columns
    assert [found["estimate"][0], found["se"][0]] == pytest.approx([-3482258.63459582, 890420.383607373], rel=1e-9)


def test_rows_left_out_need_not_be_complete_and_a_dot_leaves_out_the_design():
    holed = SURVEY.assign(y=SURVEY.y.where(SURVEY.years > 1), w=SURVEY.w * (SURVEY.years > 1))
    expected = emdsl.pool(SURVEY, "y ~ x where years > 1", weights="w").columns["se"]
    np.testing.assert_allclose(emdsl.pool(holed, "y ~ x where years > 1", weights="w").columns["se"], expected)
    np.testing.assert_allclose(emdsl.pool(holed[[".imp", "y", "x", "w"]], "y ~ .", weights="w").columns["se"], expected)


def test_own_estimates_in_every_form():
    fits = [smf.ols("y ~ x", table).fit() for table in TABLES]
    expected = emdsl.pool(SURVEY, "y ~ x").columns
    estimates, variances = [fit.params for fit in fits], [fit.bse**2 for fit in fits]
    for given in [
        (estimates, [variance[::-1] for variance in variances]),
        (estimates, [fit.cov_params() for fit in fits]),
        (np.array(estimates), np.array([fit.cov_params() for fit in fits])),
        (pd.DataFrame(estimates), pd.DataFrame(variances)),
        (pl.DataFrame(map(dict, estimates)), map(dict, variances)),
    ]:
        found = emdsl.pool(estimates=given[0], variances=given[1], df=118)
        for name, values in expected.items():
            np.testing.assert_allclose(found.columns[name], values, rtol=1e-7)
    assert list(found.coefficients["term"]) == ["Intercept", "x"]


def test_own_estimates_have_rubins_degrees_of_freedom_by_default():
    (found,) = emdsl.pool(estimates=[1, 2, 3], variances=[4, 4, 4], terms="median").to_dict()["coefficients"]
    assert (found["term"], found["se"] ** 2, found["df"]) == ("median", pytest.approx(16 / 3), pytest.approx(32))
    same = emdsl.pool(estimates=[1, 1], variances=[4, 4])
    assert same.columns["upper"] == pytest.approx(1 + 2 * 1.959964) and "Estimates, pooled over 2" in repr(same)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"estimates": [1, 2]}, "`variances` must be a list"),
        ({"estimates": [1], "variances": [1]}, "at least 2"),
        ({"estimates": [1, 2], "variances": [1, -1]}, "imputation 2 must be finite and not negative"),
        ({"estimates": [1, None], "variances": [1, 1]}, "imputation 2 must be finite"),
        ({"estimates": [[1, 2], [1]], "variances": [[1, 1]] * 2}, "shape"),
        ({"estimates": ["a", "b"], "variances": [1, 1]}, "must be numbers"),
        ({"estimates": [{"a": 1}, {"b": 1}], "variances": [1, 1]}, "the term `a`"),
        ({"estimates": [1, 2], "variances": [1, 1], "df": 0}, "positive"),
        ({"estimates": [1, 2], "variances": [1, 1], "terms": ["a", "b"]}, "2 names"),
        ({"estimates": [1, 2], "variances": [1, 1], "weights": "w"}, "takes only"),
        ({}, "give `draws`"),
    ],
)
def test_bad_estimates_say_what_is_wrong(arguments, said):
    with pytest.raises(emdsl.UsageError, match=said):
        emdsl.pool(**arguments)


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("y ~ x", {"family": "probit"}, "must be one of linear, logistic, poisson"),
        ("visits ~ x", {"family": "logistic"}, "row \\d+: `visits` is \\d+ in imputation 1, and a logistic"),
        ("y ~ x", {"family": "poisson"}, "is a count"),
        ("g ~ x", {"family": "logistic"}, "3 levels.*share\\(g\\)"),
        ("g ~ x where stratum < 9", {}, "3 levels"),
        ("y ~ x", {"exposure": "years"}, "needs --family poisson"),
        ("visits ~ x", {"family": "poisson", "exposure": "psu"}, "exposure must be positive"),
        ("y ~ x", {"weights": "y"}, "cannot be negative"),
        ("y ~ x", {"weights": "wt"}, "no column `wt`"),
        ("y ~ x", {"weights": [1, 2]}, "name of a column"),
        ("y ~ x", {"strata": "stratum", "clusters": "stratum"}, "stratum 0 of `stratum` has only one"),
        ("y ~ x + g", {"clusters": "stratum"}, "no degrees of freedom"),
        ("y ~ x where x > 1000", {}, "selects no row"),
        ("median(y)", {}, "is not the `mean`, `share` or `sum`"),
        ("mean(log(x))", {}, "is not the `mean`"),
        ("mean(y) + mean(x)", {}, "is not the `mean`"),
        ("mean(g)", {}, "share\\(g\\)"),
        ("share(`.row`)", {}, "too many"),
        ("mean(y) by", {}, "`by` takes names"),
        ("mean(y) by h", {}, "no column `h`"),
        ("mean(y) where x >", {}, "in the condition `x >`"),
        ("mean(y) where z > 1", {}, "no column `z`"),
        ("mean(y)", {"family": "logistic"}, "for a regression"),
        ("y ~ x + (1 | g)", {}, "no random effects"),
    ],
)
def test_bad_analyses_say_what_is_wrong(formula, options, said):
    with pytest.raises(emdsl.EmdslError, match=said):
        emdsl.pool(SURVEY.assign(**{".row": SURVEY.index}), formula, **options)


def test_the_command_passes_every_option_on(cli):
    SURVEY.to_csv("draws.csv", index=False)
    options = {"family": "poisson", "exposure": "years", "level": 0.9, **DESIGN}
    flags = [part for name, value in options.items() for part in (f"--{name}", value)]
    run = cli("pool", "draws.csv", "visits ~ psu", "--factor", "psu", "--json", *flags)
    assert json.loads(run.out) == emdsl.pool("draws.csv", "visits ~ psu", factors=["psu"], **options).to_dict()
    assert "standard errors are robust" in cli("pool", "draws.csv", "y ~ x", "--robust").out
    assert "--family logistic" in cli("pool", "draws.csv", "ill ~ x").err


def test_the_sample_weights_of_the_draws_are_the_default():
    draws = replace(emdsl.draw(MODELS / "firms.emm", shipped("firms"), 2), sample_weights="costs")
    weighted = np.mean([np.average(table.wages, weights=table.costs) for table in draws])
    assert emdsl.pool(draws, "mean(wages)").columns["estimate"] == pytest.approx(weighted)
    plain = np.mean([table.wages.mean() for table in draws])
    assert emdsl.pool(draws, "mean(wages)", weights=False).columns["estimate"] == pytest.approx(plain)
