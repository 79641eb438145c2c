"""Censored cells under `method mixture`, against rejection sampling, exact likelihoods and synthetic truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import emdsl
from emdsl.families.mixture.calibration import SCORES, CellMixtures, WarpedNormals, cut_quantiles
from emdsl.families.mixture.coding import IDENTITY
from emdsl.families.mixture.em import Sample, fit_normal, one_normal
from emdsl.families.mixture.gibbs import Chain
from emdsl.families.mixture.truncation import TruncatedNormals, truncate, unbounded
from emdsl.output.saved import fit_record

COVARIANCE = np.array([[1.0, 0.6, 0.3], [0.6, 2.0, -0.5], [0.3, -0.5, 1.5]])


def text(model, method="mixture"):
    return "\n".join([*model.split("; "), f"method {method}", ""])


def solve(model, frame, method="mixture"):
    return emdsl.solve(text(model, method), frame, jobs=1, costs=False)


def below(values, limit):
    return np.where(values < limit, f"<{limit}", values.astype(str))


def scored(result, name, truth):
    """The RMSE of a column's cells, and the share of them that their intervals hold."""
    cells = result.cells[result.cells.variable == name]
    actual = truth[cells.row - 1]
    return np.sqrt(np.mean((cells.value - actual) ** 2)), np.mean((cells.lower <= actual) & (actual <= cells.upper))


def rejected(covariance, lower, upper):
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(len(lower)), covariance, 400_000)
    return draws[((lower < draws) & (draws < upper)).all(axis=1)]


def truncated(lower, upper):
    return truncate(np.zeros((3, 1, 1)), COVARIANCE[:, :, None, None], np.array([lower, upper])[:, :, None])


@pytest.fixture
def noise():
    return np.random.default_rng(0).standard_normal((4, 500))


@pytest.mark.parametrize("lower, upper", [(-np.inf, -0.5), (0.2, 0.9), (12.0, np.inf)])
def test_one_interval_is_exact(lower, upper):
    cut, exact = truncated([lower, -np.inf, -np.inf], [upper, np.inf, np.inf]), stats.truncnorm(lower, upper)
    slopes = COVARIANCE[0]
    np.testing.assert_allclose(cut.log_mass, np.log(stats.norm.sf(lower) - stats.norm.sf(upper)))
    np.testing.assert_allclose(cut.means.ravel(), slopes * exact.mean())
    expected = COVARIANCE - np.outer(slopes, slopes) * (1 - exact.var())
    np.testing.assert_allclose(cut.covariances[:, :, 0, 0], expected, atol=1e-9)
    np.testing.assert_allclose(cut.cavities[:, 0].ravel(), [0, 1], atol=1e-7)


def test_several_intervals_are_close_to_rejection_sampling():
    lower, upper = np.array([-np.inf, -np.inf, -1.0]), np.array([-0.3, 0.2, 0.5])
    cut, draws = truncated(lower, upper), rejected(COVARIANCE, lower, upper)
    assert np.exp(cut.log_mass.item()) == pytest.approx(len(draws) / 400_000, rel=0.03)
    np.testing.assert_allclose(cut.means.ravel(), draws.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(cut.covariances[:, :, 0, 0], np.cov(draws.T), atol=0.06)


@pytest.mark.parametrize("interval", [(-np.inf, -1.0), (0.5, 0.6), (9.0, np.inf)])
def test_quantiles_of_cut_components(interval):
    weights, means, deviations = np.array([[[0.7, 0.3]], [[0.0, -2.0]], [[1.0, 0.5]]])
    cells = CellMixtures(
        [TruncatedNormals.of(WarpedNormals(IDENTITY, weights, means, deviations), np.array([interval]))]
    )
    found = cut_quantiles(cells, np.array([interval]))[0]
    exact = stats.truncnorm(*((end - means[0]) / deviations[0] for end in interval), means[0], deviations[0])
    np.testing.assert_allclose(exact.cdf(found[:, None]) @ weights[0], stats.norm.cdf(SCORES), atol=0.005)


def test_one_normal_model_has_the_tobit_maximum(noise):
    x, y = noise[0], 0.8 * noise[0] + 0.6 * noise[1]
    hidden, intervals = y < 0.5, unbounded((500, 2))
    intervals[1, hidden, 1] = 0.5

    def deviance(theta):
        normal = stats.norm(theta[0] + theta[1] * x, np.exp(theta[2]))
        return -np.where(hidden, normal.logcdf(0.5), normal.logpdf(y)).sum()

    sample = Sample(np.column_stack([x, np.where(hidden, np.nan, y)]), np.ones(500), intervals=intervals)
    normal = fit_normal(sample, 200, prior_rows=0.0, tolerance=1e-9).mixtures
    (mean_x, mean_y), ((xx, xy), (_, yy)) = normal.means[0], normal.covariances[0]
    found = mean_y - xy / xx * mean_x, xy / xx, np.log(yy - xy**2 / xx) / 2
    np.testing.assert_allclose(found, optimize.minimize(deviance, np.zeros(3)).x, atol=1e-5)


def test_the_sampler_moves_cells_that_nearly_fix_each_other():
    covariance, upper = np.full((3, 3), 0.998) + 0.002 * np.eye(3), np.array([-0.2, 0.0, np.inf])
    intervals = unbounded((4000, 3))
    intervals[1] = upper
    sample = Sample(np.full((4000, 3), np.nan), np.ones(4000), intervals=intervals)
    chain = Chain(sample, np.full((4000, 3), -0.3), 1, np.random.default_rng(0))
    for _ in range(15):
        chain.draw(one_normal(np.zeros(3), covariance, 4000))
    exact = rejected(covariance, np.full(3, -np.inf), upper)
    assert (chain.matrix < upper).all()
    np.testing.assert_allclose(chain.matrix.mean(axis=0), exact.mean(axis=0), atol=0.04)
    np.testing.assert_allclose(chain.matrix.std(axis=0), exact.std(axis=0), atol=0.04)


def test_columns_that_are_censored_together_are_covered(noise):
    truth = noise[0] + 0.1 * noise[1:]
    frame = pd.DataFrame({name: below(values, -0.2) for name, values in zip("abc", truth, strict=True)})
    model = "censored a, b, c; a, b, c ~ 1"
    error, coverage = scored(solve(model, frame), "a", truth[0])
    assert coverage > 0.9 and error < 1.05 * scored(solve(model, frame, "em"), "a", truth[0])[0]


def test_a_column_that_is_mostly_censored_is_not_pulled_to_its_limit(noise):
    y = noise[0] + 0.7 * noise[1]
    frame = pd.DataFrame({"x": noise[0], "y": below(y, 1.5)})
    found, exact = (solve("var x; censored y; y ~ x", frame, method).cells for method in ("mixture", "em"))
    assert len(found) > 430 and abs((found.value - exact.value).mean()) < 0.2


def test_a_limit_tells_which_cluster_the_row_is_in(noise):
    low = noise[0] > 0
    y, z = np.where(low, -2, 2) + 0.5 * noise[1], np.where(low, 5, -5) + 0.5 * noise[2]
    frame = pd.DataFrame({"y": below(y, -1.7), "z": np.where(noise[3] > 0.8, np.nan, z)})
    result = solve("var z; censored y; y, z ~ 1", frame)
    assert scored(result, "z", z)[0] < 0.6
    again = emdsl.apply(fit_record(result), pd.DataFrame({"y": ["<-1", ">1"], "z": np.nan})).data
    np.testing.assert_allclose(again.astype(float), [[-2, 5], [2, -5]], atol=0.3)


def test_groups_with_opposite_slopes_are_followed_below_the_limit(noise):
    group = np.where(noise[0] > 0, 1.0, -1.0)
    y = group * noise[1] + 0.3 * noise[2]
    frame = pd.DataFrame({"x": noise[1], "w": 3 * group + noise[3], "y": below(y, -0.3)})
    error, coverage = scored(solve("var x, w; censored y; y ~ x + w", frame), "y", y)
    assert error < 0.35 and coverage > 0.88  # the straight line of `method em` has an error of 0.6


def test_a_wild_limit_does_not_drag_the_others(noise):
    y = noise[0] + 0.7 * noise[1]
    frame = pd.DataFrame({"x": noise[0], "y": below(y, -1)})
    clean = solve("var x; censored y; y ~ x", frame).data.y.astype(float)
    frame.loc[:1, "y"] = "<-30", ">25"
    filled = solve("var x; censored y; y ~ x", frame).data.y.astype(float)
    assert -31 < filled[0] < -30 and 25 < filled[1] < 26 and (filled - clean)[2:].abs().max() < 0.5


def test_a_bracket_of_counts_holds_both_its_ends(noise):
    counts = np.random.default_rng(1).poisson(np.exp(1 + 0.6 * noise[0]))
    frame = pd.DataFrame({"x": noise[0], "n": np.where((counts > 0) & (counts < 5), "1-4", counts.astype(str))})
    result = solve("var x; censored n; n ~ x; integer n; n >= 0", frame)
    assert scored(result, "n", counts)[1] > 0.95 and (result.cells.lower >= 1).all() and (result.cells.upper <= 4).all()


def test_no_draw_lands_on_a_limit_that_many_observed_cells_equal(noise):
    y = np.exp(noise[0] + 0.7 * noise[1])
    frame = pd.DataFrame({"x": noise[0], "y": below(np.where((y > 0.5) & (y < 0.9), 0.5, y), 0.5)})
    for drawn in emdsl.draw(text("var x; censored y; log(y) ~ x"), frame, 10, jobs=1):
        assert drawn.y.astype(float)[y < 0.5].between(0, 0.5, "neither").all()


def test_draws_vary_as_much_as_the_censored_fit_is_uncertain(noise):
    frame = pd.DataFrame({"x": noise[0], "y": below(noise[0] + 0.7 * noise[1], 0.8)})
    mixture, exact = (
        np.std(
            [
                one.y.astype(float).mean()
                for one in emdsl.draw(text("var x; censored y; y ~ x", method), frame, 60, jobs=1)
            ]
        )
        for method in ("mixture", "em")
    )
    assert mixture == pytest.approx(exact, rel=0.35)


def test_a_column_that_is_measured_only_at_its_limit_keeps_a_spread(noise):
    frame = pd.DataFrame({"x": noise[0], "y": np.where(noise[1] < 0.5, "<0.47", "0.47")})[:60]
    result = solve("var x; censored y; log(y) ~ x", frame)
    for cells in (result.cells, emdsl.apply(result, frame).cells):
        assert (cells.value < 0.469).all() and (cells.se > 1e-3).all()


def test_the_result_does_not_depend_on_the_cores():
    generator = np.random.default_rng(0)
    values = generator.standard_normal((1600, 10)) + 3 * generator.integers(2, size=(1600, 1))
    frame = pd.DataFrame({f"v{at}": below(column, -0.5) for at, column in enumerate(values.T)})
    model = text(f"censored {', '.join(frame)}; {', '.join(frame)} ~ 1")
    one, two = (emdsl.solve(model, frame, jobs=jobs, costs=False).cells for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_wide_table_is_filled_nearly_as_well_as_if_its_factors_were_known():
    generator = np.random.default_rng(0)
    common = generator.standard_normal((80, 3)) @ generator.standard_normal((3, 100)) / 2
    truth = common + 0.6 * generator.standard_normal(common.shape)
    frame = pd.DataFrame({f"v{at}": below(column, -0.6) for at, column in enumerate(truth.T)})
    filled = solve(f"censored {', '.join(frame)}; {', '.join(frame)} ~ 1", frame, "em").data.astype(float).to_numpy()
    hidden = truth < -0.6
    best = stats.truncnorm.mean(-np.inf, (-0.6 - common[hidden]) / 0.6, common[hidden], 0.6)
    assert np.linalg.norm((filled - truth)[hidden]) < 1.2 * np.linalg.norm(best - truth[hidden])
