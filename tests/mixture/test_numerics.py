"""The mixture's closed forms, against dense linear algebra and refits."""

import numpy as np
import pytest
from scipy import optimize, stats

from emdsl.families.mixture.calibration import SCORES, CellMixtures, Shape, Steps, WarpedNormals, calibrated_scores
from emdsl.families.mixture.coding import IDENTITY, learn_warp
from emdsl.families.mixture.components import Conditioner, Mixtures, blocks_of
from emdsl.families.mixture.em import Sample, fit_normal
from emdsl.families.mixture.predictions import predict_observed
from emdsl.families.mixture.stacking import PRIOR_CELLS, _least_error


@pytest.mark.parametrize(("width", "share"), [(6, 0.3), (40, 0.5)])
def test_conditioning_equals_a_dense_solve(width, share):
    generator = np.random.default_rng(width)
    roots, means = generator.standard_normal((3, width, 2 * width)), generator.standard_normal((3, width))
    covariances = roots @ roots.transpose(0, 2, 1) / width
    matrix = np.where(generator.random((40, width)) < share, np.nan, generator.standard_normal((40, width)))
    conditioner = Conditioner(Mixtures(np.array([1, 2]), np.ones(3), means, covariances, 10.0, 0.0))
    for block in blocks_of(matrix, 3):
        given, row = conditioner.condition(block), matrix[block.rows[0]]
        hidden, seen = np.isnan(row), ~np.isnan(row)
        for at, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            known, residual = covariance[np.ix_(seen, seen)], (row - mean)[seen]
            slopes = np.linalg.solve(known, covariance[np.ix_(seen, hidden)]).T
            left = covariance[np.ix_(hidden, hidden)] - slopes @ known @ slopes.T
            np.testing.assert_allclose(given.deviations[0, hidden, at], slopes @ residual, atol=1e-9)
            np.testing.assert_allclose(given.covariances[:, :, 0, at], left, atol=1e-9)
            assert given.distances[0, at] == pytest.approx(residual @ np.linalg.solve(known, residual))
            assert given.log_determinants[0, at] == pytest.approx(np.linalg.slogdet(known)[1])


def test_held_out_predictions_equal_regressions_without_the_row():
    generator = np.random.default_rng(1)
    matrix = generator.standard_normal((30, 4)) @ generator.standard_normal((4, 4))
    estimate = fit_normal(Sample(matrix, np.ones(30)), 1, prior_rows=0.0)
    spans = [slice(0, 1), slice(1, 3), slice(3, 4)]
    for span, found in zip(spans, predict_observed(estimate, matrix, np.arange(30), spans), strict=True):
        design = np.column_stack([np.ones(30), np.delete(matrix, span, axis=1)])
        for row in range(30):
            slopes, squares = np.linalg.lstsq(np.delete(design, row, 0), np.delete(matrix[:, span], row, 0))[:2]
            np.testing.assert_allclose(found.means[row, :, 0], design[row] @ slopes, atol=1e-8)
            assert found.variances[row, 0] == pytest.approx(squares[0] / 29, rel=1e-3)


def test_em_reaches_the_factored_likelihoods_maximum():
    generator = np.random.default_rng(2)
    matrix = generator.standard_normal((60, 2)) @ [[1, 0.8], [0, 0.6]]
    matrix[matrix[:, 0] > 0.5, 1] = np.nan
    seen = ~np.isnan(matrix[:, 1])
    slope, intercept = np.polyfit(*matrix[seen].T, 1)
    normal = fit_normal(Sample(matrix, np.ones(60)), 500, prior_rows=0.0, tolerance=1e-9).mixtures
    assert normal.means[0, 1] == pytest.approx(intercept + slope * matrix[:, 0].mean(), abs=1e-6)
    assert normal.covariances[0, 0, 1] == pytest.approx(slope * matrix[:, 0].var(), abs=1e-6)


@pytest.mark.parametrize("lowest", [-np.inf, -0.5])
def test_quantiles_are_those_of_the_mixture_within_its_range(lowest):
    weights, means, deviations = np.array([[[0.7, 0.3]], [[-1.0, 2.0]], [[0.5, 1.0]]], dtype=np.float32)
    cells = CellMixtures([WarpedNormals(IDENTITY, weights, means, deviations)])
    found = Shape(SCORES, (lowest, np.inf), None).quantiles(cells)[0]
    below = stats.norm.cdf(np.append(found, lowest)[:, None], means[0], deviations[0]) @ weights[0]
    np.testing.assert_allclose((below[:-1] - below[-1]) / (1 - below[-1]), stats.norm.cdf(SCORES), atol=0.01)


def test_calibration_finds_a_spread_that_is_too_narrow():
    scores = 1.3 * stats.norm.ppf((np.arange(3_000) + 0.5) / 3_000)
    np.testing.assert_allclose(calibrated_scores(scores)[3:-3], 1.3 * SCORES[3:-3], atol=0.03)


def test_steps_give_each_mass_its_stretch():
    steps = Steps(np.array([-9.0, 1, 1, 20]), np.array([0.0, 0, 14, 20]))
    assert steps.forward(np.array([-50, 0.9, 10.5, 25])).tolist() == [0, 0, 17, 25]
    values = np.array([0.0, 7, 17, 25])
    assert steps.backward(values, "left").tolist() == [-np.inf, 1, 10.5, 25]
    assert steps.backward(values, "right").tolist() == [1, 1, 10.5, 25]


def test_a_warp_makes_a_skewed_column_symmetric_and_can_be_undone():
    values = stats.zscore(np.random.default_rng(3).lognormal(size=2_000))
    warp, points = learn_warp(values, 1.0), np.linspace(-30, 30, 50)
    assert abs(stats.skew(warp.forward(values))) < 0.1
    np.testing.assert_allclose(warp.backward(warp.forward(points)), points, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_stacking_weights_equal_a_general_solvers(seed):
    generator = np.random.default_rng(seed)
    errors = generator.standard_normal((3_000, 1)) * generator.uniform(1, 2, 6) + generator.standard_normal((3_000, 6))
    products, prior = errors.T @ errors, np.full(6, 1 / 6)
    best = optimize.minimize(
        lambda w: (w @ products @ w + PRIOR_CELLS * ((w - prior) ** 2).sum()) / 3_000,
        prior,
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(_least_error(products, prior), best.x, atol=1e-4)
