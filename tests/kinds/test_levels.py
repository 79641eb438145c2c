"""Factors, ordered scales, counts and dates."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from surveys import cells, codes, coefficients, draws, hidden, maximum, model, people, solve

import emdsl
from emdsl.errors import DataError
from emdsl.output.saved import fit_record

EVERY_KIND = """var age, height, income, cigarettes; factor sex, smoker; ordered health; ordered shirt = "S", "M", "L"
height, income, cigarettes, sex, smoker, health, shirt ~ age; income >= 0; cigarettes = 0 or cigarettes >= 5"""
COLUMNS = "height income cigarettes sex smoker health shirt"


@pytest.mark.parametrize("declared", ["factor smoker", "var smoker; integer smoker; 0 <= smoker <= 1"])
def test_yes_or_no_is_a_probit_regression(declared):
    frame = hidden(people(), "smoker")
    seen, sign = frame.dropna(), np.where(frame.smoker.dropna() == "yes", 1, -1)
    theta, se = maximum(lambda b: stats.norm.logcdf(sign * (b[0] + b[1] * seen.age / 10)).sum(), np.zeros(2))
    if "var" in declared:
        frame["smoker"] = frame.smoker.map({"no": 0.0, "yes": 1.0})
    result = solve(f"var age; {declared}; smoker ~ age", frame)
    np.testing.assert_allclose(coefficients(result, "smoker").estimate, theta / [1, 10], rtol=1e-5)
    np.testing.assert_allclose(coefficients(result, "smoker").se, se / [1, 10], rtol=1e-3)
    chance = stats.norm.cdf(theta[0] + theta[1] * frame.age[frame.smoker.isna()] / 10)
    found = cells(result, "smoker")
    np.testing.assert_allclose([list(cell["probabilities"].values())[1] for cell in found], chance, atol=1e-5)
    assert [cell["value"] in ("yes", 1) for cell in found] == list(chance > 0.5)


def test_a_scale_is_an_ordered_probit_regression():
    frame = hidden(people(), "health")
    seen = frame.dropna()

    def log_likelihood(theta):
        ends, level = np.array([-np.inf, *theta[1:], np.inf]), seen.health.astype(int).to_numpy()
        return np.log(
            np.diff(stats.norm.cdf([ends[level - 1], ends[level]] - theta[0] * seen.age.to_numpy() / 10), axis=0).clip(
                1e-300
            )
        ).sum()

    theta, se = maximum(log_likelihood, [-0.5, -4, -3, -2, -1])
    found = coefficients(solve("var age; ordered health; health ~ age", frame), "health")
    assert list(found.index) == ["age", "1|2", "2|3", "3|4", "4|5"]
    np.testing.assert_allclose(found.estimate, theta / [10, 1, 1, 1, 1], atol=1e-5)
    np.testing.assert_allclose(found.se, se / [10, 1, 1, 1, 1], rtol=2e-3)


def test_a_missing_predictor_level_is_summed_out_of_the_likelihood():
    frame = hidden(people(), "sex height")
    male = frame.sex.map({"F": 0, "M": 1})

    def joint(theta):
        densities = stats.norm(165 + theta[0] + theta[1] * np.array([[0], [1]]), np.exp(theta[2])).pdf(frame.height)
        return np.nan_to_num(densities, nan=1.0) * stats.norm.cdf([[-theta[3]], [theta[3]]]) * [male != 1, male != 0]

    theta, se = maximum(lambda theta: np.log(joint(theta).sum(axis=0)).sum(), [0, 10, 2, 0])
    result = solve("var height; factor sex; height ~ sex", frame)
    found = coefficients(result, "height").loc["sex[M]"]
    assert found.estimate == pytest.approx(theta[1], abs=1e-4) and found.se == pytest.approx(se[1], rel=0.01)
    posterior = (joint(theta)[1] / joint(theta).sum(axis=0))[male.isna()]
    np.testing.assert_allclose([cell["probabilities"]["M"] for cell in cells(result, "sex")], posterior, atol=1e-4)
    assert codes(result) == ["no_equation"]


def test_a_factor_with_holes_may_interact():
    truth = people(600).assign(
        y=lambda rows: rows.age * np.where(rows.sex == "M", 2.0, 1.0) + (rows.region == "west") + rows.health
    )
    result = solve("var y, age; factor sex, region; y ~ age * sex + sex * region; sex ~ 1", hidden(truth, "sex"))
    whole = solve("var y, age; factor sex, region; y ~ age * sex + sex * region", truth)
    assert set(coefficients(result, "y").index) == set(coefficients(whole, "y").index)
    assert coefficients(result, "y").estimate["age:sex[M]"] == pytest.approx(1, abs=0.03)
    assert (result.data.sex == truth.sex).mean() > 0.99


def test_every_kind_in_one_model():
    truth = people()
    frame = hidden(truth, COLUMNS, 0.15)
    result = solve(EVERY_KIND, frame)
    for filled in [result.data, *draws(EVERY_KIND, frame, 3)]:
        pd.testing.assert_frame_equal(filled.where(frame.notna()), frame, check_dtype=False)
        for name in ("sex", "smoker", "health", "shirt"):
            assert set(filled[name]) == set(truth[name])
        assert (filled.income > 0).all() and ((filled.cigarettes == 0) | (filled.cigarettes >= 5)).all()
    assert (result.data.sex == truth.sex)[frame.sex.isna()].mean() > 0.75
    assert (result.data.smoker == truth.smoker)[frame.smoker.isna() & frame.cigarettes.notna()].mean() > 0.95
    for cell in cells(result, "shirt") + cells(result, "sex"):
        assert sum(cell["probabilities"].values()) == pytest.approx(1)
        assert cell["value"] == max(cell["probabilities"], key=cell["probabilities"].get)
    assert list(cells(result, "shirt")[0]["probabilities"]) == ["S", "M", "L"] and cells(result, "sex")[0]["se"] is None
    assert len(result.probabilities) == frame[["sex", "smoker", "health", "shirt"]].isna().sum() @ [2, 2, 5, 3]
    assert set(result.cells.text.dropna()) == {"F", "M", "S", "L", "yes", "no"}


def test_a_saved_fit_reads_new_rows_with_its_own_levels():
    frame = hidden(people(200), COLUMNS, 0.15)
    result = solve(EVERY_KIND, frame)
    saved = json.loads(json.dumps(fit_record(result), allow_nan=False))
    rows = frame.index[(frame.sex != "F") & frame.isna().any(axis=1)][:12]
    applied = emdsl.apply(saved, frame.loc[rows].reset_index(drop=True))
    pd.testing.assert_frame_equal(applied.data, result.data.loc[rows].reset_index(drop=True), rtol=1e-6)
    with pytest.raises(DataError, match=r"row 1: the fit never saw `sex\[X\]`"):
        emdsl.apply(saved, frame.loc[rows].assign(sex="X", height=np.nan))
    saved["parts"][0]["parameters"].pop()
    with pytest.raises(DataError, match="damaged"):
        emdsl.apply(saved, frame)


def test_unordered_levels_are_drawn_in_their_shares():
    generator = np.random.default_rng(0)
    x = generator.standard_normal(3000)
    utilities = np.outer(x, [0, 1, -1, 0.3]) + [1, 0, 0, -2.5] + generator.gumbel(size=(3000, 4))
    truth = pd.DataFrame({"x": x, "g": np.array([30, 4, 100, 7])[utilities.argmax(axis=1)]})
    frame = hidden(truth, "g x", 0.3)
    for text in ("var x; factor g; g, x ~ 1", "var x; factor g; g ~ x; x ~ 1"):
        drawn = pd.concat(filled.g[frame.g.isna()] for filled in draws(text, frame, 5))
        assert (drawn.value_counts(normalize=True) - truth.g.value_counts(normalize=True)).abs().max() < 0.03


@pytest.mark.parametrize("mean", [0.4, 6])
@pytest.mark.parametrize("method", ["ancova", "em"])
def test_counts_keep_their_distribution(mean, method):
    generator = np.random.default_rng(0)
    x = generator.standard_normal(3000)
    truth = pd.DataFrame({"x": x, "n": generator.poisson(mean * np.exp(0.5 * x) * generator.gamma(2, 0.5, 3000))})
    frame = hidden(truth, "n", 0.4)
    drawn = np.array(
        [filled.n[frame.n.isna()] for filled in draws("var x, n; n ~ x; n >= 0; integer n", frame, 5, method)]
    )
    assert drawn.mean() == pytest.approx(truth.n.mean(), rel=0.1)
    for value in range(4):
        assert (drawn == value).mean() == pytest.approx((truth.n == value).mean(), abs=0.03)


def test_perfect_prediction_and_unseen_levels_are_shrunk():
    frame = hidden(people(200).assign(old=lambda rows: np.where(rows.age > 50, "yes", "no")), "old health")
    result = solve("var age; factor old; old ~ age", frame)
    assert codes(result) == ["shrunk"] and (result.data.old == np.where(frame.age > 50, "yes", "no")).mean() > 0.98
    result = solve("var age; ordered health = 0, 1, 2, 2.5, 3, 4, 5; health ~ age", frame)
    assert codes(result) == ["shrunk"]
    assert all(0 < cell["probabilities"][level] < 0.1 for cell in cells(result, "health") for level in ("0", "2.5"))


def test_a_factor_with_one_level_is_filled_with_it():
    frame = hidden(people(60).assign(g="a"), "g height")
    assert set(solve("var height; factor g; height, g ~ 1", frame).data.g) == {"a"}


def test_a_factor_is_left_alone_where_nothing_reads_it():
    frame = hidden(people(200), "height")
    frame.loc[frame.region == "east", ["sex", "height"]] = [None, 170.0]
    text = 'var height; factor sex; height ~ sex where region != "east"'
    assert solve(text, frame).parts[0].family == "em.normal"
    frame.loc[0, "sex"] = None
    assert solve(text, frame).data.sex.isna().equals(frame.region == "east")


def test_a_text_that_is_no_level_is_named():
    with pytest.raises(emdsl.ModelError, match=r'`shirt` is "L", which is not one of its levels'):
        solve('var age; ordered shirt = "S", "M"; shirt ~ age', people())


@pytest.mark.parametrize("text", ["factor sex; sex ~ age", "ordered health; health ~ age", "factor sex; age ~ sex"])
def test_least_squares_refuses_and_names_em(text):
    with pytest.raises(emdsl.ModelError, match="method em"):
        solve(f"var age; {text}", hidden(people(), "sex health"), "ancova")


def test_dates_come_back_as_they_were_written():
    days = pd.date_range("2021-03-01", periods=10, freq="7D")
    for column in (pd.Series(days), pd.Series(days.strftime("%d %b %Y"))):
        frame = pd.DataFrame({"km": np.arange(10.0), "day": column.mask(days.day == 22)})
        result = solve("var km; date day; day ~ km", frame)
        assert result.data.day.equals(column) and draws("var km; date day; day ~ km", frame, 1)[0].day.equals(column)
    assert cells(result, "day")[0]["value"] == "22 Mar 2021" and "22 Mar 2021" in result.summary()
    late = solve(
        'var km; date day; km ~ 1; day ~ km; km >= 100 where day > "2021-04-30"',
        frame.assign(km=frame.km.mask(frame.index == 9)),
    )
    assert late.data.km[9] >= 100


def test_an_empty_column_is_reported_and_the_rest_filled():
    frame = hidden(people(60).assign(nothing=np.nan), "height")
    text = "var age, height, nothing; age, height, nothing ~ 1; -500 <= height, nothing <= 500"
    result = solve(text, frame)
    assert codes(result) == ["empty_column"] and result.data.nothing.isna().all()
    np.testing.assert_allclose(result.data.height, solve("var age, height; age, height ~ 1", frame).data.height)
    np.testing.assert_allclose(emdsl.apply(result, frame).data.height, result.data.height)


def test_sample_weights_weight_the_estimates_and_not_the_errors():
    frame = hidden(people().assign(w=lambda rows: np.where(rows.age > 50, 10.0, 1.0)), "height")
    result, seen = solve("var age, height; sample weights w; height ~ age", frame), frame.dropna()
    design, w = np.column_stack([np.ones(len(seen)), seen.age]), seen.w.to_numpy()
    bread = np.linalg.inv(design.T * w @ design)
    slopes = bread @ (design.T * w) @ seen.height
    scores = design * (w * (seen.height - design @ slopes)).to_numpy()[:, None]
    found = coefficients(result, "height")
    np.testing.assert_allclose(found.estimate, slopes, rtol=1e-6)
    np.testing.assert_allclose(found.se, np.sqrt(np.diag(bread @ scores.T @ scores @ bread)), rtol=0.01)
    assert result.cells.se.max() < 1.05 * result.cells.se.min()
    with pytest.raises(emdsl.ModelError, match="row 2: the sample weight `w` is negative"):
        solve("var age, height; sample weights w; height ~ age", frame.assign(w=1.0 - 2 * (frame.index == 1)))


def test_too_many_combinations_of_levels_are_sampled(monkeypatch):
    monkeypatch.setattr("emdsl.families.latent.cases.MOST_CASES", 100)
    frame = people(120).assign(health=lambda rows: rows.health.astype(str))
    frame.loc[:19, ["sex", "region", "shirt", "health"]] = None
    result = solve("var height; factor sex, region, shirt, health; height ~ sex + region + shirt + health", frame)
    assert "sampled_levels" in codes(result) and result.data.notna().all().all()


def test_validate_scores_levels_by_how_often_they_are_wrong():
    frame = hidden(people(200), "sex height", 0.1)
    found = emdsl.validate(model("var height; factor sex; height, sex ~ 1"), frame, rounds=3, hide=0.2, jobs=1)
    ours, commonest = (record["columns"]["sex"] for record in found.records)
    assert ours["misclassified"] < 0.3 < commonest["misclassified"] and ours["rmse"] is None
    assert "wrong levels" in repr(found) and found.scores.misclassified.notna().all()


def test_the_imputer_fills_levels_in_new_rows():
    from emdsl.sklearn import Imputer

    frame = hidden(people(200)[["age", "height", "sex", "shirt"]], "sex shirt height", 0.15)
    text = 'var age, height; factor sex; ordered shirt = "S", "M", "L"; height, sex, shirt ~ age'
    filled = Imputer(model(text)).fit(frame[:150]).transform(frame[150:])
    assert filled.notna().all().all() and (filled.sex == people(200).sex[150:].to_numpy()).mean() > 0.9


def test_groups_and_kept_rows_share_their_levels():
    frame = hidden(people(), "shirt height")
    text = 'var height; factor shirt; shirt, height ~ 1; split by sex; keep region != "east"'
    for filled in (solve(text, frame).data, *draws(text, frame, 1)):
        assert filled.shirt.isna().equals(frame.shirt.isna() & (frame.region == "east"))
        assert (filled.shirt[frame.shirt.isna() & (frame.sex == "F")] == "L").mean() < 0.1


def test_explain_and_the_report_cover_every_kind(tmp_path):
    frame = hidden(people(120), "sex income", 0.15)
    text = "var age, income; factor sex; sex, income ~ age; income >= 0"
    assert "learned map" in repr(emdsl.explain(model(text), frame))
    solve(text, frame).report(tmp_path / "report.html")
    assert "sex" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("terms", ["flat", "a + b"])
def test_a_term_that_never_varies_beside_the_response_is_shrunk(terms):
    """`flat` is 1, and `a` differs from `b`, only in rows where `y` is missing."""
    generator = np.random.default_rng(0)
    a, flat = generator.normal(size=100), np.arange(100) < 6
    y, z = np.exp(generator.normal(size=(2, 100)) + a / 2)
    frame = pd.DataFrame({"y": np.where(flat, np.nan, y), "z": z, "a": a, "b": a + flat, "flat": flat * 1.0})
    frame.loc[50:60, "z"] = np.nan
    result = solve(f"var y, z, a, b, flat; log(y), z ~ {terms}; y, z >= 0", frame)
    filled = result.cells[result.cells.variable == "y"]
    assert codes(result) == ["shrunk"] and (filled.upper < 30 * y.max()).all() and (filled.lower > y.min() / 30).all()


def test_levels_that_look_like_flagged_numbers_raise_no_warning():
    frame = pd.DataFrame({"x": np.arange(40.0) % 7, "room": ["12 b", "(5)", "12 b", "(5)", None] * 8})
    result = solve("var x; factor room; room ~ x", frame)
    assert not codes(result) and set(result.data.room) == {"12 b", "(5)"}


@pytest.mark.parametrize("method", ["em", "mixture"])
@pytest.mark.parametrize("level", [None, "only"])
def test_a_predictor_factor_with_no_contrast_changes_nothing(method, level):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"x": generator.normal(size=60), "g": [level, level, None] * 20})
    frame["y"] = (frame.x + generator.normal(size=60)).mask(frame.index % 7 == 0)
    result, plain = solve("var x, y; factor g; y ~ x + g", frame, method), solve("var x, y; y ~ x", frame, method)
    assert ("empty_column" in codes(result)) == (level is None)
    assert np.abs(result.data.y - plain.data.y).max() < 0.2
