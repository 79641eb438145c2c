"""The paper's theorems on random data, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import fit, nan, regression_data

MODEL = "var y, x1, x2; y ~ x1 + x2"
pytestmark = [
    pytest.mark.parametrize("seed", range(4)),
    pytest.mark.parametrize("backend", ["cvxpy", "ipopt", "direct"]),
]


def complete_rows(frame, design, holes=6):
    coefficients, rss = np.linalg.lstsq(design[holes:], frame.y[holes:])[:2]
    return coefficients, rss[0] / (len(frame) - holes - design.shape[1])


def test_theorems_3_and_4_coefficients_and_cells_are_those_of_the_complete_rows(seed, backend):
    frame, design = regression_data(seed)
    result, (coefficients, _) = fit(MODEL, frame, backend=backend), complete_rows(frame, design)
    np.testing.assert_allclose(result.coefficients.estimate, coefficients, rtol=1e-9)
    np.testing.assert_allclose(result.cells.value, design[:6] @ coefficients, rtol=1e-9)


def test_theorem_5_standard_errors_are_those_of_a_prediction(seed, backend):
    frame, design = regression_data(seed)
    result, (_, variance) = fit(MODEL, frame, backend=backend, level=0.9), complete_rows(frame, design)
    inverse = np.linalg.inv(design[6:].T @ design[6:])
    expected = np.sqrt(variance * (1 + np.diag(design[:6] @ inverse @ design[:6].T)))
    np.testing.assert_allclose(result.cells.se, expected, rtol=1e-9)
    np.testing.assert_allclose(result.coefficients.se, np.sqrt(variance * np.diag(inverse)), rtol=1e-9)
    np.testing.assert_allclose(result.cells.upper - result.cells.value, stats.t.ppf(0.95, 31) * expected, rtol=1e-8)


def test_theorem_6_a_total_moves_every_prediction_alike(seed, backend):
    frame, design = regression_data(seed)
    result = fit(f"{MODEL}; sum(missing y) = 25", frame, backend=backend)
    # The total is one more observation, of the sum of six rows.
    rows, values = np.vstack([design[6:], design[:6].sum(axis=0) / 6**0.5]), np.append(frame.y[6:], 25 / 6**0.5)
    coefficients, (rss,) = np.linalg.lstsq(rows, values)[:2]
    predictions = design[:6] @ coefficients
    np.testing.assert_allclose(result.cells.value, predictions + (25 - predictions.sum()) / 6, rtol=1e-9)
    jacobian = np.hstack([-np.eye(40, 6), design])
    basis = linalg.null_space(np.append(np.ones(6), np.zeros(3))[None])
    covariance = rss / 32 * basis @ np.linalg.inv(basis.T @ jacobian.T @ jacobian @ basis) @ basis.T
    np.testing.assert_allclose(result.cells.se, np.sqrt(np.diag(covariance))[:6], rtol=1e-8)
    assert (result.df, result.rss) == (32, pytest.approx(rss))


def test_corollary_1_is_yates_missing_plot_formula(seed, backend):
    table = np.random.default_rng(seed).normal(10, 3, (7, 4))
    table[2, 1] = nan
    result = fit("var a, b, c, d; twoway a, b, c, d", pd.DataFrame(table, columns=list("abcd")), backend=backend)
    expected = (7 * np.nansum(table[2]) + 4 * np.nansum(table[:, 1]) - np.nansum(table)) / (6 * 3)
    assert result.cells.value[0] == pytest.approx(expected, rel=1e-9)


def test_corollary_2_cells_share_a_total_equally(seed, backend):
    frame, _ = regression_data(seed, holes=seed + 2)
    result = fit("var y; param T = 1; y ~ 1; sum(missing y) = T", frame, backend=backend, params={"T": 17})
    np.testing.assert_allclose(result.cells.value, 17 / (seed + 2), rtol=1e-10)
