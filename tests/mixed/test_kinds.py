"""Dependent rows together with the other kinds of column."""

import numpy as np
import pandas as pd
import pytest
from dependent import clusters, panel
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from support import codes, fit

import emdsl

HEAD = "var y, x; factor school; method em"


def censored_clusters():
    frame = clusters(groups=25, holes=0)
    return frame.assign(y=np.where(frame.y < 18, "<18", frame.y.astype(str)))


def test_censored_cells_inform_the_fit_as_in_a_random_effects_tobit():
    frame = censored_clusters()
    result = fit(f"{HEAD}; censored y; y ~ x + (1 | school)", frame)
    x, y = (frame[name].to_numpy().reshape(25, 6, 1) for name in ("x", "truth"))
    points = np.linspace(-5, 5, 201)

    def joint(theta):
        """The log density of each school's data and effect, (schools, points)."""
        mean, sd = theta[0] + theta[1] * x + theta[2] * points, theta[3]
        return np.where(y < 18, norm.logcdf(18, mean, sd), norm.logpdf(y, mean, sd)).sum(axis=1) + norm.logpdf(points)

    def deviance(theta):
        return -logsumexp(joint(theta), axis=1).sum()

    spreads = [record["members"][0]["sd"] for record in result.to_dict()["parts"][0]["variances"]]
    ours = np.array([*result.coefficients.estimate, *spreads])
    assert ours == pytest.approx(minimize(deviance, ours + 0.1).x, rel=0.005)
    assert (result.cells.upper <= 18).all() and not codes(result)
    mean = ours[0] + ours[1] * x + ours[2] * points
    below = mean - ours[3] * np.exp(norm.logpdf((18 - mean) / ours[3]) - norm.logcdf(18, mean, ours[3]))
    expected = (below * softmax(joint(ours), axis=1)[:, None]).sum(axis=2)[y[..., 0] < 18]
    assert np.abs((result.cells.value - expected) / result.cells.se).max() < 0.05


def test_draws_of_censored_cells_stay_in_their_intervals():
    frame, model = censored_clusters(), f"{HEAD}; censored y; y ~ x + (1 | school)"
    draws = np.array(
        [filled.y[frame.truth < 18].astype(float) for filled in emdsl.draw(model.replace("; ", "\n"), frame, 4, jobs=1)]
    )
    assert draws.max() <= 18 and draws.mean() == pytest.approx(fit(model, frame).cells.value.mean(), abs=0.5)


def test_a_series_that_never_falls_keeps_rising_in_whole_numbers():
    frame = pd.DataFrame({"t": np.arange(60), "truth": np.random.default_rng(0).geometric(0.1, 60).cumsum()})
    frame["y"] = frame.truth.mask(frame.t.isin([0, 7, 8, 9, 20, 31, 32, 45, 59]))
    model = "var y, t; method em; series t; y ~ t; y >= lag(y); y >= 0; integer y"
    result = fit(model, frame)
    for filled in (result.data, *emdsl.draw(model.replace("; ", "\n"), frame, 2, jobs=1)):
        assert filled.y.is_monotonic_increasing and filled.y[0] >= 0 and (filled.y % 1 == 0).all()
    assert (result.cells.lower.to_numpy() >= frame.y.ffill().fillna(0)[frame.y.isna()].to_numpy()).all()


def test_a_date_column_may_be_the_time_or_a_response():
    frame = panel(units=8, periods=8)
    start = pd.Timestamp("2020-01-01")
    dated = frame.assign(
        t=start + pd.to_timedelta(7 * frame.t, "D"), y=start + pd.to_timedelta(frame.y.round() * 10, "D")
    )
    model = "var x; factor unit; method em; series t by unit; y ~ x + (1 | unit)"
    days = (fit(f"date t, y; {model}", dated).data.y - start).dt.days
    assert days.to_numpy() == pytest.approx(
        fit(f"var y; {model}", frame.assign(y=frame.y.round() * 10)).data.y, abs=0.51
    )


def test_a_constant_factor_is_copied_within_its_group():
    frame = clusters()
    kind = np.where(frame.index // 6 % 2, "urban", "rural")
    model = f"{HEAD}; factor kind; constant kind by school; y ~ x + kind + (1 | school)"
    result = fit(model, frame.assign(kind=np.where(frame.index % 6 > 1, kind, None)))
    assert result.data.kind.tolist() == kind.tolist()
    assert result.data.y.to_numpy() == pytest.approx(fit(model, frame.assign(kind=kind)).data.y.to_numpy())


@pytest.mark.parametrize(
    "lines",
    [
        "ordered y; y ~ x + (1 | school)",
        "factor g; g ~ x + (1 | school); y ~ x",
        "factor g; y ~ x + g + (1 | school)",
        "y ~ x + (1 | school); y = 0 or y >= 5",
        "y ~ x + (1 | school); sample weights w",
    ],
)
def test_check_refuses_the_kinds_that_do_not_combine(lines):
    frame = clusters().assign(y=lambda table: table.y.round(), g=np.resize(["a", "b", None], 120), w=2.0)
    with pytest.raises(emdsl.UsageError, match=r"line \d: `method em` cannot combine .* with random effects"):
        emdsl.check(f"{HEAD}; {lines}".replace("; ", "\n"), frame)


def with_zeros(holes=0.25):
    frame = clusters(groups=30, size=8, holes=holes)
    return frame.assign(y=np.maximum(frame.y - 19, 0), truth=np.maximum(frame.truth - 19, 0))


def test_a_pile_on_a_bound_is_a_normal_variable_cut_off():
    frame, model = with_zeros(), f"{HEAD}; y ~ x + (1 | school)"
    result = fit(f"{model}; y >= 0", frame)
    # The same likelihood, written as censoring, gives the variable before it is cut off.
    uncut = fit(
        f"{model}; censored y", frame.assign(y=np.where(frame.y == 0, "<0", frame.y.astype(str).where(frame.y > 0)))
    )
    assert result.coefficients.estimate.to_numpy() == pytest.approx(uncut.coefficients.estimate.to_numpy(), rel=1e-4)
    mean, sd = uncut.cells[uncut.cells.row.isin(result.cells.row)][["value", "se"]].to_numpy().T
    assert result.cells.value.to_numpy() == pytest.approx(
        mean * norm.cdf(mean / sd) + sd * norm.pdf(mean / sd), abs=0.02
    )
    truth = frame.truth[frame.y.isna()].to_numpy()
    assert ((result.cells.lower <= truth) & (truth <= result.cells.upper)).mean() > 0.9 and not codes(result)
    draws = np.array(
        [filled.y[frame.y.isna()] for filled in emdsl.draw(f"{model}; y >= 0".replace("; ", "\n"), frame, 3, jobs=1)]
    )
    assert draws.min() == 0 and (draws == 0).mean() == pytest.approx((truth == 0).mean(), abs=0.12)
    new = pd.DataFrame({"school": ["low"] * 4, "x": 1.0, "y": [0, 0, 0, np.nan]})
    assert emdsl.apply(result, new).cells.lower.tolist() == [0]


def test_a_pile_that_cannot_be_fitted_is_a_warning():
    frame = with_zeros().assign(total=lambda table: table.truth.sum())
    result = fit(f"{HEAD}; y ~ x + (1 | school); y >= 0; sum(y) = total", frame, costs=False)
    assert codes(result) == ["censoring_ignored"]


def ending_early(seed=0):
    """A panel whose series start late and end early, with holes inside them too."""
    frame = panel(units=12, periods=30, rho=0.95, seed=seed)
    start = frame.groupby("unit").ngroup() % 5
    return frame.assign(y=frame.y.where(frame.t.between(start, start + 11)))


def test_a_range_is_no_evidence_about_the_cells_far_from_its_ends():
    frame, model = ending_early(), "var y, x, t; factor unit; method em; series t by unit; y ~ x + (1 | unit)"
    low, high = frame.y.min() - 0.01, frame.y.max() + 0.01
    free, ranged = fit(model, frame).cells, fit(f"{model}; {low} <= y <= {high}", frame).cells
    far = (free.value - 4 * free.se > low) & (free.value + 4 * free.se < high)
    assert 20 < far.sum() < len(far) - 20
    assert ranged.value[far].to_numpy() == pytest.approx(free.value[far].to_numpy(), abs=1e-9)
    # The mean of a normal variable that is cut off at both ends. The intervals' t distribution is a little wider.
    excess = [
        free.se * norm.pdf(gap / free.se) + gap * norm.cdf(gap / free.se)
        for gap in (low - free.value, free.value - high)
    ]
    assert np.abs((ranged.value - (free.value + excess[0] - excess[1])) / free.se).max() < 0.02


@pytest.mark.parametrize("limit", ["", "; censored y"])
def test_empty_rows_at_the_ends_of_a_series_change_no_estimate(limit, tmp_path):
    frame = ending_early()
    inside = frame.groupby("unit").y.transform(lambda y: y.ffill().notna() & y.bfill().notna())
    if limit:
        frame["y"] = np.where(frame.y < 45, "<45", frame.y.astype(str).replace("nan", ""))
    model = f"var y, x, t; factor unit; method em; series t by unit; y ~ x + (1 | unit){limit}"
    whole, short = fit(model, frame), fit(model, frame[inside])
    assert whole.coefficients.estimate.to_numpy() == pytest.approx(short.coefficients.estimate.to_numpy(), rel=1e-4)
    shared = whole.cells[inside.to_numpy()[whole.cells.row - 1]]
    assert shared.value.to_numpy() == pytest.approx(short.cells.value.to_numpy(), rel=1e-4)
    assert len(whole.cells) == len(short.cells) + (~inside).sum()
    whole.save(tmp_path / "fit.json")
    applied = emdsl.apply(tmp_path / "fit.json", frame).cells
    assert applied.value.to_numpy() == pytest.approx(whole.cells.value.to_numpy(), rel=1e-4)


def test_a_yes_or_no_column_has_no_spread_to_cut_off():
    frame = panel(units=40, periods=4).assign(y=lambda table: (table.y > 50).astype(float).where(table.y.notna()))
    model = "var y, x, t; factor unit; method em; series t by unit; y ~ x + (1 | unit)"
    ranged = fit(f"{model}; 0 <= y <= 1", frame)
    assert codes(ranged) == ["censoring_ignored"] and ranged.cells.value.between(0, 1).all()
    assert ranged.coefficients.estimate.to_numpy() == pytest.approx(fit(model, frame).coefficients.estimate.to_numpy())


@pytest.mark.parametrize("piled", [False, True])
def test_an_idle_total_leaves_a_range_as_it_is(piled):
    frame = ending_early()
    frame["y"] = (frame.y - frame.y.quantile(0.2)).clip(lower=0) if piled else frame.y - frame.y.min() + 0.01
    model = "var y, x, t; factor unit; method em; series t by unit; y ~ x + (1 | unit); y >= 0"
    plain, idle = fit(model, frame, costs=False), fit(f"{model}; sum(y) <= 1e9", frame, costs=False)
    assert (plain.cells.lower == 0).sum() > 10 and not codes(idle)
    assert idle.cells.value.to_numpy() == pytest.approx(plain.cells.value.to_numpy(), abs=1e-6)
