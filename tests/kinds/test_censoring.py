"""Censored cells enter the likelihood through their intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from surveys import cells, codes, coefficients, draws, hidden, maximum, model, solve

import emdsl


def detection_limit(rows=200, seed=0, limit=1.0):
    generator = np.random.default_rng(seed)
    x = generator.standard_normal(rows)
    y = 1 + x + generator.standard_normal(rows)
    return pd.DataFrame({"x": x, "y": np.where(y < limit, np.nan, y), "limit": np.where(y < limit, limit, np.nan)})


def tobit(frame, weights=1.0):
    def log_likelihood(theta):
        normal = stats.norm(theta[0] + theta[1] * frame.x, np.exp(theta[2]) / np.sqrt(weights))
        return np.nansum(normal.logpdf(frame.y)) + np.nansum(normal.logcdf(frame.limit))

    return (*maximum(log_likelihood, np.zeros(3)), log_likelihood)


TOBIT = "var x, y; y ~ x; y <= limit"


@pytest.mark.parametrize("limit", [-0.2, 1.0])
def test_one_equation_is_a_tobit_regression(limit):
    frame = detection_limit(limit=limit)
    result, (theta, se, log_likelihood) = solve(TOBIT, frame), tobit(frame)
    found = coefficients(result, "y")
    np.testing.assert_allclose(found.estimate, theta[:2], atol=1e-6)
    np.testing.assert_allclose(found.se, se[:2], rtol=1e-3)
    assert result.log_likelihood == pytest.approx(log_likelihood(theta), abs=1e-6)
    mean, sd = theta[0] + theta[1] * frame.x[frame.y.isna()], np.exp(theta[2])
    within = stats.truncnorm(-np.inf, (limit - mean) / sd, mean, sd)
    np.testing.assert_allclose(result.cells.value, within.mean(), atol=1e-5)
    np.testing.assert_allclose(result.cells.se, within.std(), rtol=0.08)
    assert (
        (result.cells.upper < limit).all()
        and set(codes(result)) <= {"negative_fills"}
        and not result.cells["flags"].any()
    )


def test_the_trace_and_the_moments_describe_the_uncensored_column():
    frame = detection_limit()
    result, (theta, _, _) = solve(TOBIT, frame, trace=True), tobit(frame)
    steps = result.to_dict()["trace"]
    assert len(steps) == result.iterations + 1 and steps[-1]["coefficients"]["y ~ x"] == pytest.approx(theta[1])
    assert steps[0]["minus_2_log_likelihood"] > steps[-1]["minus_2_log_likelihood"] == -2 * result.log_likelihood
    assert result.means["y"] == pytest.approx(theta[0] + theta[1] * frame.x.mean())
    assert result.covariances["y"]["y"] == pytest.approx(
        theta[1] ** 2 * frame.x.var(ddof=0) + np.exp(2 * theta[2]), 1e-5
    )


def test_weights_divide_the_variance_of_censored_cells_too():
    frame = detection_limit().assign(w=np.resize([1.0, 4.0], 200))
    found = coefficients(solve(TOBIT + "; weights w", frame), "y")
    np.testing.assert_allclose(found.estimate, tobit(frame, frame.w)[0][:2], atol=1e-6)


def test_a_joint_model_has_the_maximum_of_the_exact_likelihood():
    frame = hidden(detection_limit(), "x")
    frame = frame[frame.x.notna() | frame.y.notna()]

    def log_likelihood(theta):
        sd_x, sd_y = np.exp(theta[3:])
        given = stats.norm(theta[1] + theta[2] * frame.x, sd_y)
        alone = stats.norm(theta[1] + theta[2] * theta[0], np.hypot(sd_y, theta[2] * sd_x))
        terms = [stats.norm(theta[0], sd_x).logpdf(frame.x), given.logpdf(frame.y), given.logcdf(frame.limit)]
        return np.nansum([*terms, alone.logpdf(frame.y.where(frame.x.isna()))])

    theta, se = maximum(log_likelihood, np.zeros(5))
    for text in ("var x, y; x, y ~ 1; y <= limit", TOBIT):
        found = coefficients(solve(text, frame), "y")
        np.testing.assert_allclose(found.estimate, theta[1:3], atol=2e-4)
        np.testing.assert_allclose(found.se, se[1:3], rtol=5e-3)


def test_several_censored_columns_recover_their_correlation():
    generator = np.random.default_rng(0)
    truth = generator.multivariate_normal(np.zeros(3), 0.3 * np.eye(3) + 0.7, 1500)
    frame = pd.DataFrame(np.where(truth < 0, "<0", truth.astype(str)), columns=list("abc"))
    result = solve("censored a, b, c; a, b, c ~ 1", frame)
    np.testing.assert_allclose(pd.DataFrame(result.covariances), np.cov(truth.T), atol=0.08)
    np.testing.assert_allclose(list(result.means.values()), truth.mean(axis=0), atol=0.05)
    drawn = draws("censored a, b, c; a, b, c ~ 1", frame, 1)[0].to_numpy(dtype=float)
    assert ((drawn < 0) == (truth < 0)).all()
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(truth.T), atol=0.12)


def test_brackets_alone_give_an_interval_regression():
    generator = np.random.default_rng(1)
    x, edges = generator.standard_normal(150), np.array([0, 10, 25, 50, 100, 1e9])
    bracket = np.digitize(np.exp(3 + x + 0.5 * generator.standard_normal(150)), edges)
    frame = pd.DataFrame({"x": x, "n": np.nan, "lo": edges[bracket - 1], "hi": edges[bracket]})

    def log_likelihood(theta):
        normal = stats.norm(theta[0] + theta[1] * x, np.exp(theta[2]))
        return np.log(normal.cdf(np.log(frame.hi)) - normal.cdf(np.log(frame.lo + 1e-300))).sum()

    result = solve("var x, n; log(n) ~ x; lo <= n <= hi", frame)
    np.testing.assert_allclose(coefficients(result, "log(n)").estimate, maximum(log_likelihood, [3, 1, 0])[0][:2], 1e-6)
    assert result.data.n.between(frame.lo, frame.hi).all()


def test_a_logged_censored_cell_is_its_mean_and_every_spelling_is_read():
    frame = detection_limit()
    texts = np.where(frame.y.isna(), np.resize(["<2.718281828", "< 2.718281828", "≤2.718281828"], 200), np.exp(frame.y))
    result, (theta, _, _) = solve("var x; censored y; log(y) ~ x", frame.assign(y=texts)), tobit(frame)
    mean, sd = theta[0] + theta[1] * frame.x[frame.y.isna()], np.exp(theta[2])
    expected = np.exp(mean + sd**2 / 2) * stats.norm.cdf((1 - mean) / sd - sd) / stats.norm.cdf((1 - mean) / sd)
    np.testing.assert_allclose(result.cells.value, expected, rtol=1e-5)


def test_a_code_bounds_a_whole_number():
    counts = np.random.default_rng(0).poisson(8, 200)
    frame = pd.DataFrame({"n": np.where(counts < 5, "*", counts.astype(str))})
    for filled in draws('var n; code "*" = "<5"; n ~ 1; n >= 0; integer n', frame, 5):
        assert set(filled.n.astype(float)[counts < 5]) <= {0, 1, 2, 3, 4}


@pytest.mark.parametrize("rule", ["y <= 1", "y <= limit", "y <= 1 where flag == 1", "2 * y - 2 <= 0"])
def test_a_bound_that_observed_cells_do_not_obey_is_censoring(rule):
    frame = detection_limit()
    expected = tobit(frame)[0][:2]
    found = solve(f"var x, y; y ~ x; {rule}", frame.assign(limit=1.0, flag=frame.y.isna() * 1))
    np.testing.assert_allclose(coefficients(found, "y").estimate, expected, atol=1e-6)


def test_a_bound_that_observed_cells_obey_is_not_censoring():
    frame = hidden(detection_limit(limit=-9), "y").assign(limit=lambda frame: 9 + frame.x)
    assert solve(TOBIT, frame).parts[0].family == "em.normal"
    assert not solve(TOBIT, frame, "ancova").warnings


def test_least_squares_warns_and_its_posterior_is_that_of_em():
    frame = detection_limit()
    (warning,) = solve(TOBIT, frame, "ancova").warnings
    assert warning.code == "censoring_ignored" and "line 3" in warning.message and "method em" in warning.message
    assert [notice.code for notice in emdsl.check(model(TOBIT, "ancova"), frame)] == ["censoring_ignored"]
    bayes, plain = solve(TOBIT, frame, "ancova", se="bayes", replicates=600), solve(TOBIT, frame)
    assert "method_changed" in codes(bayes) and "censoring_ignored" not in codes(bayes)
    np.testing.assert_allclose(bayes.coefficients.estimate, plain.coefficients.estimate)
    np.testing.assert_allclose(bayes.coefficients.se, plain.coefficients.se, rtol=0.12)


def test_the_bootstrap_agrees_with_the_information():
    frame = detection_limit()
    resampled, plain = solve(TOBIT, frame, se="bootstrap", replicates=60), solve(TOBIT, frame)
    np.testing.assert_allclose(resampled.coefficients.se, plain.coefficients.se, rtol=0.3)
    np.testing.assert_allclose(resampled.cells.se, plain.cells.se, rtol=0.15)


def test_a_level_that_is_always_censored_is_shrunk():
    frame = detection_limit()
    frame["g"] = np.where(frame.y.isna() & (frame.index % 5 == 0), "b", "a")
    result = solve("var x, y; factor g; y ~ x + g; y <= limit", frame)
    assert "shrunk" in codes(result) and all(-8 < cell["value"] < 1 for cell in cells(result, "y"))


def written(limit="<0.5"):
    frame = detection_limit(60, limit=0.5)
    return pd.DataFrame({"x": frame.x, "y": frame.y.astype(str).mask(frame.y.isna(), limit), "limit": frame.limit})


@pytest.mark.parametrize("method", ["ancova", "em", "mixture"])
@pytest.mark.parametrize("text", ["<0.5", "1-9", "65+"])
def test_a_range_listed_as_missing_is_not_lost_quietly(method, text):
    frame = written(text)
    result = emdsl.solve(f'var x, y\nmissing "{text}"\ny ~ x\nmethod {method}', frame)
    (message,) = (notice.message for notice in result.warnings if notice.code == "censoring_ignored")
    assert f"`y` gives a range in {frame.limit.count()} cells" in message and "`censored y`" in message


@pytest.mark.parametrize("text, more", [("<0.5", "y <= limit"), ("9-1", ""), ("-99", ""), ("n/a", "")])
def test_other_missing_texts_and_a_stated_limit_raise_no_warning(text, more):
    result = emdsl.solve(f'var x, y\nmissing "{text}", ">7"\ny ~ x\nmethod em\n{more}', written(text))
    assert "censoring_ignored" not in {notice.code for notice in result.warnings}


@pytest.mark.parametrize(
    "text, remedy",
    [
        ("var x, n\nn ~ x\nx <= n <= x + 1", "`method em` learns from its bounds"),
        ('var x, y\nmissing "<0.5"\nx ~ 1 where y > 1', "`method em` fills the missing cells of a condition"),
        ('var x, y\ny ~ x\ny <= 0.5 where y == "<0.5"', "declare 'y' with 'censored'"),
    ],
)
def test_a_refusal_names_what_would_work(text, remedy):
    with pytest.raises(emdsl.EmdslError, match=remedy):
        emdsl.solve(text, written().assign(n=np.nan))
