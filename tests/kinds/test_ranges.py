"""A bound on a column's range shapes its distribution, and does not move its mean."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from surveys import cells, coefficients, draws, hidden, solve

from emdsl.families.latent.scores import learn_score
from emdsl.numerics.intervals import interval_moments, interval_quantile


def skewed(shape, rows=4000, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.standard_normal(rows)
    y = {
        "gamma": generator.gamma(0.7, np.exp(0.4 * x)),
        "lognormal": np.exp(0.5 * x + 0.8 * generator.standard_normal(rows)),
        "zeros": np.exp(0.3 * x + 0.6 * generator.standard_normal(rows)) * (x + generator.standard_normal(rows) > 0.36),
    }[shape]
    return pd.DataFrame({"x": x, "y": y})


@pytest.mark.parametrize("method", ["ancova", "em"])
@pytest.mark.parametrize("shape", ["gamma", "lognormal", "zeros"])
def test_draws_keep_the_mean_the_median_and_the_zeros(shape, method):
    truth = skewed(shape)
    frame = hidden(truth, "y", 0.4)
    drawn = np.array([filled.y[frame.y.isna()] for filled in draws("var x, y; y ~ x; y >= 0", frame, 10, method)])
    assert drawn.min() >= 0
    assert drawn.mean() == pytest.approx(truth.y.mean(), rel=0.06)
    assert np.quantile(drawn, 0.75) == pytest.approx(truth.y.quantile(0.75), rel=0.1)
    assert (drawn == 0).mean() == pytest.approx((truth.y == 0).mean(), abs=0.03)


def test_both_ends_can_hold_a_point_mass():
    generator = np.random.default_rng(0)
    x = generator.standard_normal(3000)
    truth = pd.DataFrame({"x": x, "y": np.clip(60 + 30 * x + 30 * generator.standard_normal(3000), 0, 100)})
    frame = hidden(truth, "y", 0.4)
    drawn = np.array([filled.y[frame.y.isna()] for filled in draws("var x, y; y ~ x; 0 <= y <= 100", frame, 5)])
    for end in (0, 100):
        assert (drawn == end).mean() == pytest.approx((truth.y == end).mean(), abs=0.025)


def test_a_distant_bound_changes_nothing():
    frame = hidden(skewed("lognormal", 200).assign(y=lambda frame: 50 + np.log(frame.y)), "y")
    bounded, free = solve("var x, y; y ~ x; y >= 0", frame), solve("var x, y; y ~ x", frame)
    assert bounded.parts[0].family == "em.normal"
    np.testing.assert_allclose(bounded.cells.value, free.cells.value)


def test_coefficients_stay_in_the_units_of_the_data():
    frame = hidden(skewed("lognormal", 300), "y")
    result, seen = solve("var x, y; y ~ x; y >= 0", frame), frame.dropna()
    assert result.parts[0].family == "em.latent" and (result.cells.lower > 0).all()
    np.testing.assert_allclose(coefficients(result, "y").estimate, np.polyfit(seen.x, seen.y, 1)[::-1], rtol=1e-6)


def test_a_close_linear_relation_survives_the_map():
    generator = np.random.default_rng(0)
    x = np.exp(generator.standard_normal(500))
    truth = pd.DataFrame({"x": x, "y": np.abs(3 * x + 0.5 * generator.standard_normal(500))})
    frame = hidden(truth, "x y", 0.15)
    filled = solve("var x, y; x, y ~ 1; x, y >= 0", frame).data
    one = frame.y.isna() & frame.x.notna()
    assert np.sqrt(((filled.y - truth.y)[one] ** 2).mean()) < 0.65


def test_a_total_keeps_the_zeros():
    truth = skewed("zeros", 300).assign(g=np.arange(300) % 5)
    frame = hidden(truth.assign(total=truth.groupby("g").y.transform("sum")), "y", 0.4)
    text = "var x, y; y ~ x; y >= 0; sum(y) = total by g"
    drawn = draws(text, frame, 10)
    for filled in [*drawn, solve(text, frame).data]:
        np.testing.assert_allclose(filled.groupby("g").y.transform("sum"), frame.total, rtol=1e-8)
        assert filled.y.min() >= 0
    assert np.mean([(filled.y[frame.y.isna()] == 0).mean() for filled in drawn]) == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize("rule", ["y = 0 or y >= 14", "y >= 0; y * (y - 14) >= 0"])
def test_nothing_lies_in_a_gap(rule):
    truth = skewed("zeros", 600).assign(y=lambda frame: np.where(frame.y > 0, 14 + 3 * frame.y, 0.0))
    frame, text = hidden(truth, "y"), f"var x, y; y ~ x; {rule}"
    drawn = np.array([filled.y[frame.y.isna()] for filled in draws(text, frame)])
    results = [solve(text, frame), solve(text, frame, se="bayes", replicates=80)]
    ends = [cell[key] for result in results for cell in cells(result, "y") for key in ("value", "lower", "upper")]
    for values in (drawn, np.array(ends)):
        assert ((values == 0) | (values >= 14)).all()
    assert (drawn == 0).mean() == pytest.approx(0.6, abs=0.05)


def test_a_gap_between_two_intervals_holds_under_a_total():
    generator = np.random.default_rng(0)
    y = generator.normal(0, 3, 200)
    truth = pd.DataFrame({"y": y + 2 * np.sign(y), "g": np.arange(200) % 4})
    frame = hidden(truth.assign(total=truth.groupby("g").y.transform("sum")), "y")
    text = "var y; y ~ 1; y <= -2 or y >= 2; sum(y) = total by g"
    for filled in [*draws(text, frame, 5), solve(text, frame).data]:
        assert (filled.y.abs() >= 2).all()
        np.testing.assert_allclose(filled.groupby("g").y.transform("sum"), frame.total, atol=1e-6)


def accounts(rows=80):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(
        np.exp(generator.normal(3, 1, (rows, 4))).round(), columns=["staff", "sales", "other", "costs"]
    )
    frame = frame.assign(revenue=frame.sales + frame.other, g=np.resize(list("abc"), rows))
    return hidden(frame.assign(profit=frame.revenue - frame.costs), "staff sales other costs revenue profit", 0.15)


@pytest.mark.parametrize("factor", [False, True])
def test_identities_hold_among_bounded_columns(factor):
    names, frame = "staff, sales, other, revenue, costs, profit", hidden(accounts(), "g")
    text = f"var {names}; factor g; {names}{', g' * factor} ~ 1; sales + other = revenue; revenue - costs = profit"
    text += "; staff, sales, other, costs >= 0"
    result = solve(text, frame)
    assert result.parts[0].family == ("em.latent" if factor else "em.normal")
    for filled in [result.data, *draws(text, frame, 2)]:
        np.testing.assert_allclose(filled.sales + filled.other - filled.costs, filled.profit, atol=1e-6)
        assert filled[["staff", "sales", "other", "costs"]].min().min() >= 0 and filled.sales.max() < 1000


def test_the_learned_map_of_a_lognormal_column_is_the_log():
    frame = skewed("lognormal", 2000)
    score = learn_score("identity", frame.y.to_numpy(), ((0, np.inf),), frame[["x"]].to_numpy(), np.ones(2000))
    scores = score.of_observed(frame.y.to_numpy())
    assert np.corrcoef(scores, np.log(frame.y))[0, 1] > 0.998
    np.testing.assert_allclose(score.to_data(scores), frame.y, rtol=1e-9)


@pytest.mark.parametrize(
    ("lower", "upper"), [(-np.inf, 0.3), (-1, 2), (8, np.inf), (-31, -30), (1, 1.00001), (150, 160)]
)
def test_moments_and_quantiles_on_an_interval(lower, upper):
    ends, exact = (np.array([float(lower)]), np.array([float(upper)])), stats.truncnorm(lower, upper)
    found, grid = interval_moments(*ends), exact.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert found.mean[0] == pytest.approx(grid.mean(), abs=1e-3 * grid.std())
    assert found.variance[0] == pytest.approx(grid.var(), rel=2e-3)
    assert interval_quantile(*ends, 0.2)[0] == pytest.approx(exact.ppf(0.2), abs=1e-4 * grid.std())
