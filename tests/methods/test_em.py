import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import case, codes, example, fit, joint_model, message, nan, regression_data
from synthetic import correlated, with_holes

import emdsl


def test_hald_means():
    means = example("hald", method="em").means
    assert [round(means[f"x{at}"], 4) for at in range(1, 6)] == [6.6552, 49.9653, 11.7692, 27.0471, 95.4231]


def test_fitness_means_and_covariances():
    result = example("fitness", method="em")
    found = pd.DataFrame(result.covariances).to_numpy()
    assert [round(mean, 4) for mean in result.means.values()] == [47.1041, 10.5549, 171.3816]
    assert [round(found[0, 0], 4), round(found[1, 1], 4), round(found[2, 2], 3)] == [27.7979, 2.0155, 97.767]
    assert [round(found[0, 1], 3), round(found[0, 2], 4), round(found[1, 2], 4)] == [-6.458, -18.0314, 3.5163]


@pytest.mark.parametrize(("start", "signs"), [("", (-1, 1)), ("start w1[9] = 2", (1,)), ("start w1[9] = -2", (-1,))])
def test_murray_has_two_maxima(start, signs):
    result = example("murray", start, method="em")
    found = pd.DataFrame(result.covariances).to_numpy()
    assert np.diag(found) == pytest.approx([8 / 3] * 2, abs=1e-7)
    assert round(found[0, 1] / found[0, 0], 6) in [0.5 * sign for sign in signs]
    assert start or "multiple_optima" in codes(result)


def test_the_trace_climbs_to_table_1():
    trace = example("bivariate", method="em", trace=True).to_dict()["trace"]
    assert [round(value, 5) for value in trace[-1]["coefficients"].values()] == [7.86133, 0.51953]
    deviances = [step["minus_2_log_likelihood"] for step in example("hald", method="em", trace=True).to_dict()["trace"]]
    assert (np.diff(deviances) < 1e-9).all() and len(deviances) < 150


class Dense:
    """The whole table as one normal vector, of which the observed cells and the totals are linear functions."""

    def __init__(self, frame, totals=(), weights=None):
        self.shape, flat = frame.shape, frame.to_numpy().ravel()
        self.holes, self.weights = np.isnan(flat), np.ones(len(frame)) if weights is None else weights
        self.seen = np.vstack([np.eye(flat.size)[~self.holes], *(cells.ravel() & self.holes for cells, _ in totals)])
        self.values = np.append(flat[~self.holes], [total for _, total in totals])

    def moments(self, theta):
        width = self.shape[1]
        root = np.zeros((width, width))
        root[np.tril_indices(width)] = theta[width:]
        return np.tile(theta[:width], self.shape[0]), np.kron(np.diag(1 / self.weights), root @ root.T)

    def deviance(self, theta):
        mean, covariance = self.moments(theta)
        covariance, gap = self.seen @ covariance @ self.seen.T, self.values - self.seen @ mean
        return np.linalg.slogdet(2 * np.pi * covariance)[1] + gap @ np.linalg.solve(covariance, gap)

    def cells(self, theta):
        mean, covariance = self.moments(theta)
        gain = np.linalg.solve(self.seen @ covariance @ self.seen.T, self.seen @ covariance).T
        found = mean + gain @ (self.values - self.seen @ mean), np.diag(covariance - gain @ self.seen @ covariance)
        return [own.reshape(self.shape).T[self.holes.reshape(self.shape).T] for own in found]

    def maximise(self):
        width = self.shape[1]
        start = np.append(np.zeros(width), 2 * np.eye(width)[np.tril_indices(width)])
        return optimize.minimize(self.deviance, start, jac="3-point", options={"gtol": 1e-7}).x


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("with_totals", [False, True])
def test_the_estimate_and_its_errors_are_those_of_the_observed_likelihood(with_totals, weighted):
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    frame = with_holes(correlated(30, 3, 4), 0.2, 4)
    weights = np.random.default_rng(0).uniform(0.5, 2, 30) if weighted else None
    column = np.tile(np.arange(3), (30, 1))
    totals = [(column == 0, 3.0), (column == 2, -2.0)] * with_totals
    text = joint_model(frame) + "; weights w" * weighted + "; sum(missing x0) = 3; sum(missing x2) = -2" * with_totals
    result, dense = fit(text, frame.assign(w=weights)), Dense(frame, totals, weights)
    theta = dense.maximise()
    assert result.log_likelihood == pytest.approx(-dense.deviance(theta) / 2, abs=1e-8)
    np.testing.assert_allclose(result.cells.value, dense.cells(theta)[0], atol=1e-5)
    if not weighted:
        np.testing.assert_allclose(list(result.means.values()), theta[:3], atol=1e-5)
        np.testing.assert_allclose(pd.DataFrame(result.covariances), dense.moments(theta)[1][:3, :3], atol=1e-4)

    slopes = approx_fprime(theta, lambda at: dense.cells(at)[0], centered=True)
    variance = dense.cells(theta)[1] + np.diag(
        slopes @ np.linalg.inv(approx_hess(theta, dense.deviance) / 2) @ slopes.T
    )
    # A cell rests on the rows that observe its column together with the rarest column that its own row observes.
    known, extra = frame.notna().to_numpy(), np.array([1, 0, 1]) * with_totals
    together = known.T @ (known * 1) + extra + extra[:, None] - np.diag(extra)
    columns = result.cells.variable.str[1].astype(int)
    seen = np.array(
        [
            together[j, known[row - 1] | (np.arange(3) == j)].min()
            for row, j in zip(result.cells.row, columns, strict=True)
        ]
    )
    np.testing.assert_allclose(result.cells.se, np.sqrt(variance * seen / (seen - 3)), rtol=1e-3)


def test_units_change_nothing_else():
    frame, units = with_holes(correlated(80, 3, 2), 0.2, 2), pd.Series({"x0": 1e9, "x1": 1.0, "x2": 1e-6})
    text = joint_model(frame) + "; param T = 4; sum(missing x0) = T; x2 >= 0"
    plain, scaled = fit(text, frame), fit(text, frame * units + [0, 1e4, 0], params={"T": 4e9})
    factor, shift = units[plain.cells.variable].to_numpy(), 1e4 * (plain.cells.variable == "x1")
    np.testing.assert_allclose((scaled.cells.value - shift) / factor, plain.cells.value, atol=1e-8)
    np.testing.assert_allclose(scaled.cells.se / factor, plain.cells.se, atol=1e-7)
    assert scaled.iterations == plain.iterations and plain.cells["flags"].tolist() == scaled.cells["flags"].tolist()


@pytest.mark.parametrize("extra", ["", "; sum(missing y) = 12"])
def test_a_lone_incomplete_response_matches_least_squares_through_the_full_em(extra):
    frame, _ = regression_data(1)
    plain = fit("var y, x1, x2; y ~ x1 + x2" + extra, frame)
    for equation in ("y ~ x1 + x2", "x1, x2, y ~ 1", "x1 ~ x2; y ~ x1 + x2"):
        result = fit(f"var y, x1, x2; method em; {equation}{extra}", frame)
        np.testing.assert_allclose(
            result.cells[["value", "se", "upper"]], plain.cells[["value", "se", "upper"]], rtol=1e-6
        )


def test_the_closed_form_likelihood_is_the_normal_density():
    frame, design = regression_data(1)
    result = fit("var y, x1, x2; method em; y ~ x1 + x2", frame)
    residuals = frame.y[6:] - design[6:] @ result.coefficients.estimate
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(residuals, 0, np.sqrt(result.rss / 34)).sum())


def test_a_factored_model_with_factors_equals_the_joint_one():
    frame = with_holes(np.exp(correlated(90, 2, 3) / 3), 0.2, 3).assign(g=list("abc") * 30)
    joint = fit("var x0, x1; factor g; method em; log(x0), x1 ~ g", frame)
    factored = fit("var x0, x1; factor g; method em; log(x0) ~ g; x1 ~ log(x0) + g", frame)
    assumed = fit("var x0, x1; factor g; method em; x1 ~ log(x0) + g", frame)
    for other in (factored, assumed):
        np.testing.assert_allclose(other.cells.value, joint.cells.value, rtol=1e-7)
        assert other.log_likelihood == pytest.approx(joint.log_likelihood)
    assert "`log(x0) ~ g` is assumed" in message(assumed, "no_equation")


@pytest.mark.parametrize("backend", ["auto", "ipopt", "direct"])
def test_a_bound_gives_the_most_probable_completion(backend):
    free, bounded = example("hald", method="em"), example("hald_bounded", method="em", backend=backend)
    covariance, moved = pd.DataFrame(free.covariances), ["x1", "x2", "x4"]
    given = np.linalg.inv(np.linalg.inv(covariance)[np.ix_([0, 1, 3], [0, 1, 3])])
    before = np.array([free.data[name][10] for name in moved])
    np.testing.assert_allclose(
        [bounded.data[name][10] for name in moved], before - given[0] / given[0, 0] * before[0], atol=1e-6
    )
    assert bounded.backend == ("cvxpy" if backend == "auto" else backend)


@pytest.mark.parametrize(
    ("equations", "said"),
    [
        ("x0 ~ x1; x1 ~ x2; x2 ~ x0", "lines 3, 4 and 5 form a cycle"),
        ("x0 ~ x1 + x1:x2; x1, x2 ~ 1", "`x1` has missing cells"),
        ("x0 ~ x1; x0 ~ x2; x1, x2 ~ 1", "lines 3 and 4 both explain `x0`"),
    ],
)
def test_models_that_are_not_one_normal_distribution_are_refused(equations, said):
    with pytest.raises(emdsl.UsageError, match=said):
        fit(f"var x0, x1, x2; method em; {equations}", with_holes(correlated(40, 3, 0), 0.2, 0))


def test_two_columns_correlated_at_0_9999():
    generator = np.random.default_rng(0)
    truth = pd.DataFrame(generator.multivariate_normal([0, 0], [[1, 0.9999], [0.9999, 1]], 400), columns=["a", "b"])
    result = fit(joint_model(truth), frame := with_holes(truth, 0.2, 0))
    errors = (result.data - truth).to_numpy()[frame.isna()]
    assert errors.std() == pytest.approx(np.sqrt(1 - 0.9999**2), rel=0.15)
    assert result.cells.se.mean() == pytest.approx(errors.std(), rel=0.15) and not result.warnings


def test_a_constant_column_keeps_its_value_and_changes_nothing_else():
    frame = with_holes(correlated(50, 2, 0), 0.2, 0)
    more = frame.assign(c=np.where(frame.index % 5, 7.5, nan))
    result = fit(joint_model(more), more)
    np.testing.assert_allclose(result.data.c, 7.5)
    np.testing.assert_allclose(result.data[["x0", "x1"]], fit(joint_model(frame), frame).data, atol=1e-7)
    assert "`c` is 7.5" in message(result, "exact_identity")


@pytest.mark.parametrize("stated", [False, True])
def test_an_exact_identity_is_kept(stated):
    truth = correlated(80, 3, 5).assign(total=lambda own: own.x0 + 2 * own.x1)
    frame = with_holes(truth, 0.15, 5)
    result = fit(joint_model(frame) + "; x0 + 2 * x1 = total" * stated, frame)
    np.testing.assert_allclose(result.data.total, result.data.x0 + 2 * result.data.x1, atol=1e-8)
    fixed = frame[["x0", "x1", "total"]].isna().sum(axis=1) == 1
    np.testing.assert_allclose(result.data.drop(columns="x2")[fixed], truth.drop(columns="x2")[fixed], atol=1e-8)
    assert codes(result) == ([] if stated else ["exact_identity"])


def test_a_wholly_missing_column_is_named():
    frame = with_holes(correlated(30, 2, 0), 0.1, 0).assign(z=nan)
    assert "`z`" in message(fit(joint_model(frame), frame), "empty_column")


def test_columns_never_observed_together_are_named():
    frame = correlated(40, 3, 0)
    frame.loc[:19, "x0"], frame.loc[20:, "x2"] = nan, nan
    with pytest.raises(emdsl.EstimationError, match="no row observes `x0` with `x2`"):
        fit(joint_model(frame), frame)


def test_more_columns_than_rows_is_refused_with_their_names():
    frame = with_holes(correlated(6, 9, 0), 0.1, 0)
    with pytest.raises(emdsl.EstimationError, match="too few observed values of `x0`, `x1`"):
        fit(joint_model(frame), frame)


def test_a_level_seen_only_in_missing_rows_is_undetermined():
    frame = with_holes(correlated(40, 2, 0), 0.1, 0).assign(g=["a", "b"] * 19 + ["c", "c"])
    frame.loc[38:, ["x0", "x1"]] = [[nan, 1.0], [nan, 2.0]]
    cells = fit("var x0, x1; factor g; method em; x0, x1 ~ g", frame).cells
    assert cells[cells["flags"].str.contains("undetermined")].row.tolist() == [39, 40]


def test_threads_do_not_change_the_result():
    frame = with_holes(correlated(25_000, 9, 0), 0.1, 0)
    one, two = (fit(joint_model(frame), frame, jobs=jobs).cells for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.parametrize("rows", [60, 400, 3000])  # no pattern, some, and all repeat often enough to be summed
def test_the_fit_is_a_fixed_point_of_a_row_by_row_em_step(rows):
    frame = with_holes(correlated(rows, 5, 1), 0.25, 1)
    result = fit(joint_model(frame), frame)
    mean, covariance = pd.Series(result.means).to_numpy(), pd.DataFrame(result.covariances).to_numpy()
    filled, unexplained = frame.to_numpy(copy=True), np.zeros((5, 5))
    for row in filled:
        lost = np.isnan(row)
        slopes = np.linalg.solve(covariance[~lost][:, ~lost], covariance[~lost][:, lost]).T
        row[lost] = mean[lost] + slopes @ (row - mean)[~lost]
        unexplained[np.ix_(lost, lost)] += covariance[lost][:, lost] - slopes @ covariance[~lost][:, lost]
    np.testing.assert_allclose(result.data, filled, atol=1e-9)
    np.testing.assert_allclose(filled.mean(axis=0), mean, atol=1e-8)
    np.testing.assert_allclose(np.cov(filled.T, bias=True) + unexplained / rows, covariance, atol=1e-8)


def test_degrees_of_freedom_come_from_the_rows_observed_together():
    text, frame = case("em-tiny")
    cells = emdsl.solve(text, frame).cells
    # Four complete rows and three coefficients.
    np.testing.assert_allclose((cells.upper - cells.value) / cells.se, stats.t.ppf(0.975, 1))


def test_intervals_cover_in_tiny_tables():
    generator, covered = np.random.default_rng(0), []
    for _ in range(60):
        x, errors = generator.standard_normal(8), generator.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 8).T
        a, b = x + errors[0], 2 * x + errors[1]
        frame = {"x": x, "a": np.where(np.arange(8) < 2, nan, a), "b": np.where(np.arange(8) // 2 == 1, nan, b)}
        cells, truth = fit("var a, b, x; a, b ~ x; method em", frame).cells, np.append(a[:2], b[2:4])
        covered += list((cells.lower < truth) & (truth < cells.upper))
    assert np.mean(covered) > 0.9


def test_a_factor_with_too_many_levels_is_refused_before_any_work():
    values = np.random.default_rng(0).standard_normal((2, 26_000))
    values[0, ::7], values[1, ::5] = nan, nan
    frame = {"y": values[0], "z": values[1], "g": np.arange(26_000) // 2}
    with pytest.raises(emdsl.EstimationError, match=r"line 3: .* 12,999 of them levels such as g\[.*takes 12,000"):
        emdsl.check("var y, z\nfactor g\ny, z ~ g\nmethod em\n", frame)
