"""A total over transformed cells gives their conditional means."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, stats
from support import ROOT, case, codes, fit, nan
from synthetic import two_way

import emdsl
from emdsl.commands.inputs import as_data, as_model
from emdsl.conditioning import LatentNormal, NotSettled, Propagation, condition
from emdsl.pipeline.plan import make_plans


def conditioned(text, mean, covariance, **columns):
    """The estimates for cells whose latent distribution is known exactly."""
    frame = {"y": np.full(len(mean), nan), **columns}
    (part,) = make_plans(as_data(as_model(text.replace("; ", "\n")), frame))[0].parts
    latent = LatentNormal(np.array(mean, dtype=float), sparse.csr_array(np.linalg.inv(covariance)))
    return condition(latent, part.cells, part.constraints).estimates(0.9, np.ones(len(mean), dtype=bool))


def first_of_two(mean, covariance, total):
    """The exact mean, standard deviation and 90% interval of one of two lognormal cells with a known sum."""
    y = total / (1 + np.exp(-np.linspace(-14, 14, 4001)))
    density = stats.multivariate_normal(mean, covariance).pdf(np.log([y, total - y]).T) / (y * (total - y))
    shares = integrate.cumulative_trapezoid(density, y, initial=0)
    first, second = (integrate.trapezoid(density * y**power, y) / shares[-1] for power in (1, 2))
    return first, np.sqrt(second - first**2), np.interp([0.05, 0.95], shares / shares[-1], y)


@pytest.mark.parametrize(
    ("deviation", "correlation", "total", "error"),
    [(0.1, 0, 3.5, 0.01), (1, 0, 40, 0.01), (2, 0, 300, 0.01), (1, 0, 1, 0.1), (0.5, 0.7, 6, 0.1), (0.3, -0.5, 3, 0.1)],
)
def test_two_cells_agree_with_numerical_integration(deviation, correlation, total, error):
    covariance = deviation**2 * np.array([[1, correlation], [correlation, 1]])
    cells = conditioned(f"var y; log(y) ~ 1; sum(y) = {total}", [0, 1], covariance)
    mean, spread, interval = first_of_two([0, 1], covariance, total)
    assert cells.value.sum() == pytest.approx(total, rel=1e-12)
    assert cells.value[0] == pytest.approx(mean, abs=error * spread)
    assert cells.se[0] == pytest.approx(spread, rel=2 * error)
    assert [cells.lower[0], cells.upper[0]] == pytest.approx(interval, abs=3 * error * spread)


@pytest.mark.parametrize("within", ["", " within 0.5"])
def test_cells_that_look_alike_share_a_large_total_alike(within):
    """The mode gives nearly all of it to one."""
    cells = conditioned(f"var y; log(y) ~ 1; sum(y) = 300{within}", [0, 0.01, 0.02], np.eye(3))
    assert cells.value == pytest.approx([100, 100, 100], rel=0.1)
    assert (cells.lower < 5).all() and (cells.upper > 280).all()


def test_a_bound_alone_gives_the_truncated_normal():
    cells = conditioned("var y; y ~ 1; y >= low", [0, 0, 0], np.eye(3), low=[-1.0, 1.0, 9.0])
    exact = stats.truncnorm([-1, 1, 9], np.inf)
    assert (np.abs(cells.value - exact.mean()) < 0.01 * exact.std()).all()
    np.testing.assert_allclose(cells.se, exact.std(), rtol=0.03)
    np.testing.assert_allclose(cells.upper, exact.ppf(0.95), atol=0.01)


def test_crossing_totals_agree_with_numerical_integration():
    mean, deviation = np.log([20, 10, 15, 40]), 0.6
    text = "var y; log(y) ~ 1; sum(y) = across by r; sum(y) = down by c"
    layout = {"r": [0, 0, 1, 1], "c": [0, 1, 0, 1], "across": [50, 50, 45, 45], "down": [30, 65, 30, 65]}
    cells = conditioned(text, mean, deviation**2 * np.eye(4), **layout)
    corner = np.linspace(0, 30, 3001)[1:-1]
    tables = np.array([corner, 50 - corner, 30 - corner, 15 + corner]).T
    density = stats.lognorm(deviation, scale=np.exp(mean)).pdf(tables).prod(axis=1)
    exact = np.average(tables, axis=0, weights=density)
    spread = np.sqrt(np.average((corner - exact[0]) ** 2, weights=density))
    assert cells.value == pytest.approx(exact, abs=0.05 * spread)
    assert cells.se == pytest.approx(np.full(4, spread), rel=0.1)


@pytest.mark.parametrize("method", ["ancova", "em"])
def test_the_gap_in_a_total_does_not_land_on_its_largest_cell(method):
    text, frame = case("log-total")
    truth, hidden = pd.read_csv(ROOT / "tests/cases/log-total/truth.csv").y, frame.y.isna()
    result = emdsl.solve(text, frame, method=method, strict=True)
    largest = result.cells.set_index("row").loc[274]
    assert largest.lower < truth[273] < largest.upper and largest.value < 800
    assert np.sqrt(np.mean((result.data.y - truth)[hidden] ** 2)) < 94  # the error without the total
    assert result.data.y.sum() == pytest.approx(frame.total[0], rel=1e-12)
    assert result.constraint_records[0]["cost"] < 4


def skewed(seed, rows=120):
    generator = np.random.default_rng(seed)
    x, g = generator.standard_normal(rows), np.arange(rows) // 40
    errors = generator.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 0.5]], rows).T
    truth = pd.DataFrame({"x": x, "g": g, "a": np.exp(2 + x + errors[0]), "b": np.exp(1 + errors[1])})
    frame = truth.assign(total=truth.groupby("g").a.transform("sum"), both=truth.a + truth.b)
    return frame.assign(a=truth.a.mask(generator.random(rows) < 0.3), b=truth.b.mask(generator.random(rows) < 0.3))


@pytest.mark.parametrize(
    "lines",
    [
        "log(a), log(b) ~ x; sum(a) = total by g; method em",
        "log(a), log(b) ~ x; sum(a) = total by g",
        "log(a) ~ x; log(b) ~ 1; a + b = both",
        "log1p(a) ~ x; sqrt(b) ~ 1; sum(a) = total by g within 5; a >= 0",
        "log(a) ~ x; log(b) ~ 1; sum(a) = total by g; a * b <= 5000",
    ],
)
def test_solve_and_apply_give_the_same_means(lines):
    frame = skewed(0)
    result = fit(f"var a, b, x; {lines}", frame)
    assert "joint_mode" not in codes(result) and max(line["violation"] for line in result.constraint_records) < 1e-8
    applied = emdsl.apply(result, frame, totals=True, backend="direct")
    np.testing.assert_allclose(applied.cells[["value", "se"]], result.cells[["value", "se"]], rtol=2e-3, atol=1e-9)


def test_a_joint_model_with_a_total_has_no_outlier_either():
    text, frame = case("log-total")
    frame["z"] = (frame.x + np.random.default_rng(0).standard_normal(len(frame))).mask(frame.index % 7 == 0)
    cells = fit("var y, z, x; log(y), z ~ x; sum(y) = total; method em", frame).cells
    assert cells.value.max() < 1.1 * emdsl.solve(text, frame).cells.value.max()


def test_a_one_sided_total_matters_only_where_the_medians_break_it():
    frame = skewed(1)
    free = fit("var a, x; log(a) ~ x", frame).cells
    idle, binding = (fit(f"var a, x; log(a) ~ x; sum(missing a) >= {least}", frame).cells for least in (1, 900))
    np.testing.assert_allclose(idle[["value", "se"]], free[["value", "se"]], rtol=1e-7)
    assert free.value.sum() < 600 and binding.value.sum() > 900


def test_a_logged_cell_is_a_median_unless_the_mean_is_asked_for():
    frame = skewed(2)
    median, mean = (fit("var a, x; log(a) ~ x", frame, point=point) for point in ("median", "mean"))
    variance = (median.cells.se / median.cells.value) ** 2
    np.testing.assert_allclose(mean.cells.value, median.cells.value * np.exp(variance / 2))
    np.testing.assert_allclose(mean.cells.se, mean.cells.value * np.sqrt(np.expm1(variance)))
    np.testing.assert_allclose(mean.cells.upper, median.cells.upper)
    ratio = mean.cells.value.sum() / median.cells.value.sum()
    assert f"--point mean gives, are {ratio - 1:.0%} higher in a" in median.summary()
    assert "--point" not in mean.summary() + fit("var a, x; log(a) ~ x", frame.assign(a=frame.a**0.3)).summary()
    np.testing.assert_allclose(emdsl.apply(mean, frame).cells.value, mean.cells.value)


def test_a_mean_keeps_to_a_bound_on_a_logged_cell():
    frame = skewed(2).assign(b=lambda table: table.b.mask(table.b > 6))
    cells = fit("var b; log(b) ~ 1; b <= 6", frame, point="mean").cells
    logs = np.log(frame.b.dropna())
    assert cells.value[0] == pytest.approx(
        stats.lognorm(logs.std(), scale=np.exp(logs.mean())).expect(ub=6, conditional=True)
    )


@pytest.mark.parametrize("lines", ["log(a) ~ x; b ~ 1", "log(a), log(b) ~ x; method em"])
def test_means_that_do_not_converge_give_way_to_the_mode_with_a_warning(lines, monkeypatch):
    def fail(*_):
        raise NotSettled("")

    monkeypatch.setattr(Propagation, "settle", fail)
    frame = skewed(0)
    result = fit(f"var a, b, x; {lines}; sum(a) = total by g", frame)
    assert "joint_mode" in codes(result)
    np.testing.assert_allclose(result.data.groupby("g").a.transform("sum"), frame.total)


def test_an_idle_inequality_leaves_a_large_total_shared_as_it_was():
    model = "var y; log(y) ~ 1; sum(y) = 300"
    plain, idle = (conditioned(model + more, [0, 0.3, 0.5], np.eye(3)) for more in ("", "; y[1] + 2 * y[2] <= 1e6"))
    np.testing.assert_allclose(idle.value, plain.value, rtol=1e-3)


@pytest.mark.parametrize("areas", [6, 120])
def test_levels_that_only_share_a_total_are_undetermined_in_a_saved_fit_too(areas):
    frame = two_way(areas, 12, 0)
    hidden = (frame.sector < 2) | (np.random.default_rng(0).random(len(frame)) < 0.2)
    frame = frame.assign(jobs=frame.jobs.mask(hidden), total=frame.jobs.sum())
    result = fit("var jobs; factor area, sector; log(jobs) ~ area + sector; sum(jobs) = total", frame)
    unseen = frame.sector[result.cells.row - 1].to_numpy() < 2
    for found in (result, emdsl.apply(result, frame, totals=True)):
        assert found.cells.se[unseen].isna().all() and "not_unique" in codes(found)
        assert found.data.jobs.sum() == pytest.approx(frame.total[0])
