import json

import numpy as np
import pytest
from support import case, codes, example, fit, joint_model, message, nan, regression_data, shared
from synthetic import correlated, with_holes

import emdsl
from emdsl.sampling.diagnostics import convergence

# Griffith's Table 6, from SAS PROC MI.
PROC_MI = [2.8472, 3.0015, 3.0663, 0.7996, 0.8897, 0.8030]
PROC_MI += [10.5193, 10.6017, 10.2231, 10.0909, 11.7891, 10.7925, 10.4574, 10.3858, 11.2857]


def test_bayes_on_fitness_is_within_a_tenth_of_proc_mi():
    result = example("fitness", se="bayes")
    np.testing.assert_allclose(result.cells["se"], PROC_MI, rtol=0.1)
    checks = result.to_dict()["parts"][0]["bayes"]
    assert checks["r_hat"] < 1.01 and checks["ess"] > 1000


def test_bayes_on_cholesterol_is_within_a_tenth_of_table_2():
    (case,) = (own for own in json.loads(shared("acceptance/cases.json").read_text()) if own["name"] == "cholesterol")
    result = emdsl.solve(shared("acceptance/models/cholesterol.emm"), shared(f"data/{case['data']}"), se="bayes")
    np.testing.assert_allclose(result.cells["se"], [cell[3] for cell in case["cells"]], rtol=0.1)


def test_bayes_for_a_regression_is_its_t_distribution():
    frame, text = regression_data(0)[0], "var y, x1, x2; y ~ x1 + x2; sum(missing y) = 9"
    exact, sampled = fit(text, frame), fit(text, frame, se="bayes", replicates=16_000)
    np.testing.assert_allclose(sampled.cells.se, exact.cells.se * np.sqrt(32 / 30), rtol=0.04)
    np.testing.assert_allclose(sampled.coefficients.se, exact.coefficients.se * np.sqrt(32 / 30), rtol=0.06)
    np.testing.assert_allclose(sampled.cells.upper, exact.cells.upper, atol=0.15)


def test_short_chains_are_flagged():
    assert "slow_mixing" in codes(example("hald", method="em", se="bayes", replicates=40))


def test_diagnostics_know_an_autoregression_and_a_stuck_chain():
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 20_000, 2)), axis=1)
    chains[0, :, 1] += 3
    r_hat, sample = convergence(chains)
    assert r_hat[0] < 1.005 < 1.2 < r_hat[1]
    assert sample[0] == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1)


@pytest.mark.parametrize("total", ["", "; sum(missing x0) = 3"])
@pytest.mark.parametrize("method", ["ancova", "em"])
def test_the_bootstrap_agrees_with_the_hessian_on_normal_data(method, total):
    frame = correlated(300, 3, 1)
    holes = with_holes(frame, 0.05, 1)
    frame, text = (
        (holes, joint_model(frame)) if method == "em" else (frame.assign(x0=holes.x0), "var x0, x1, x2; x0 ~ x1 + x2")
    )
    exact, resampled = fit(text + total, frame), fit(text + total, frame, se="bootstrap", replicates=150)
    np.testing.assert_allclose(resampled.cells.se, exact.cells.se, rtol=0.02)
    np.testing.assert_allclose(resampled.coefficients.se, exact.coefficients.se, rtol=0.3)
    assert resampled.to_dict()["parts"][0]["bootstrap"] == {"replicates": 150, "failed": 0}


def test_the_bootstrap_sees_the_uncertainty_of_a_far_prediction():
    frame, _ = regression_data(0, rows=300, holes=1)
    frame.loc[0, "x1"] = 60
    exact, resampled = (
        fit("var y, x1, x2; y ~ x1 + x2", frame, se=se, replicates=200) for se in ("hessian", "bootstrap")
    )
    assert exact.cells.se[0] > 3 and resampled.cells.se[0] == pytest.approx(exact.cells.se[0], rel=0.2)


def test_failed_replicates_are_counted():
    frame = correlated(14, 2, 0)
    frame.loc[:3, "x0"], frame.loc[4:7, "x1"] = nan, nan
    result = fit(joint_model(frame), frame, se="bootstrap", replicates=60)
    failed = result.to_dict()["parts"][0]["bootstrap"]["failed"]
    assert 0 < failed < 30 and f"{failed} of 60" in result.warnings[-1].message
    with pytest.raises(emdsl.EstimationError, match="bootstrap replicates have no fit"):
        example("hald", method="em", se="bootstrap", replicates=10)


@pytest.mark.parametrize("lines", ["y ~ x", "y, z ~ x; method em"])
def test_the_bootstrap_counts_the_error_in_a_total(lines):
    frame = case("bootstrap-total")[1]
    frame["z"] = np.where(frame.index % 9 == 0, np.nan, np.random.default_rng(0).standard_normal(len(frame)))
    text = f"var x, y, z; {lines}; sum(y) = t".replace(", z;", ";" if lines == "y ~ x" else ", z;")
    hessian, bootstrap = fit(text, frame), fit(text, frame, se="bootstrap", replicates=120, jobs=1)
    # The total makes the intercept nearly the mean of all 200 rows; without its error the bootstrap had 0.7 of this.
    assert bootstrap.coefficients.se[0] == pytest.approx(hessian.coefficients.se[0], rel=0.17)


def test_bayes_gives_the_values_of_the_estimator_whose_errors_it_gives():
    found = example("fitness", se="bayes", replicates=400, jobs=1)
    assert "those of `method em`" in message(found, "method_changed")
    np.testing.assert_allclose(found.cells["value"], example("fitness", method="em").cells["value"])


def test_bayes_gives_posterior_means_where_the_mode_is_on_a_bound():
    frame, _ = regression_data(0, holes=2)
    text = "var y, x1, x2; y ~ x1 + x2; y[1] - y[2] >= 30"
    mode, mean = (
        fit(text + "; y[1] <= -5", frame),
        fit(text + "; y[1] <= -5", frame, se="bayes", replicates=400, jobs=1),
    )
    assert (mean.cells.lower < mean.cells.value).all() and (mean.cells.value < mean.cells.upper).all()
    assert mean.cells.value[0] < mode.cells.value[0] and mean.cells.value[0] - mean.cells.value[1] > 30
