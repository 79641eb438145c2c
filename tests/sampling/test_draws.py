import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import MODELS, codes, example, nan, regression_data, shipped
from synthetic import correlated, with_holes

import emdsl


def draws(text, frame, m, **options):
    """m x cells, in the order of `result.cells`."""
    found = emdsl.draw(text.replace("; ", "\n") + "\n", pd.DataFrame(frame), m, **{"jobs": 1, **options})
    return np.array([np.concatenate([values for _, values in own.values()]) for own in found.values])


def known(mean, spread, rows=4000):
    """So many values that the parameters are as good as known."""
    return mean + spread * stats.norm.ppf((np.arange(rows) + 0.5) / rows)


def follows(sample, cdf):
    return stats.kstest(sample, cdf).pvalue > 0.002


def density_cdf(density, low, high):
    grid = np.linspace(low, high, 4001)[1:-1]
    area = integrate.cumulative_trapezoid(density(grid), grid, initial=0)
    return lambda x: np.interp(x, grid, area / area[-1])


def test_a_regression_draws_from_its_t_prediction():
    frame, _ = regression_data(0, rows=9, holes=2)
    cells = emdsl.solve("var y, x1, x2\ny ~ x1 + x2", frame).cells
    assert follows(
        (draws("var y, x1, x2; y ~ x1 + x2", frame, 1500)[:, 0] - cells.value[0]) / cells.se[0], stats.t(4).cdf
    )


def test_a_joint_model_draws_the_parameters_too():
    frame = with_holes(correlated(12, 2, 0)[["x0"]], 0.0, 0).assign(x1=correlated(12, 2, 0).x1)
    frame.loc[:4, "x1"] = nan
    cells = emdsl.solve("var x0, x1\nx1 ~ x0", frame).cells
    sample = draws("var x0, x1; x0, x1 ~ 1; method em", frame, 500)[:, 0]
    # Jeffreys' prior on the joint normal leaves this regression one more degree of freedom than least squares has.
    assert follows((sample - cells.value[0]) / (cells.se[0] * np.sqrt(5 / 6)), stats.t(6).cdf)


@pytest.mark.parametrize("bound", [1, 6])
def test_a_bound_far_in_the_tail_gives_the_truncated_normal(bound):
    sample = draws(f"var y; y ~ 1; y >= {bound}", {"y": np.append(known(0, 1), nan)}, 300, steps=3)[:, 0]
    assert sample.min() > bound and follows(sample, stats.truncnorm(bound, np.inf).cdf)


def test_correlated_cells_follow_one_that_is_pressed_against_its_bound():
    generator = np.random.default_rng(0)
    table = generator.multivariate_normal([0, 0], [[1, 0.999], [0.999, 1]], 4000)
    frame = pd.DataFrame(np.vstack([table, [nan, nan]]), columns=["a", "b"])
    sample = draws("var a, b; a, b ~ 1; method em; a >= 4", frame, 300, steps=3)
    slope, intercept = np.polyfit(*table.T, 1)
    assert follows(
        sample[:, 0], stats.truncnorm((4 - frame.a.mean()) / frame.a.std(), np.inf, frame.a.mean(), frame.a.std()).cdf
    )
    assert follows(
        sample[:, 1] - intercept - slope * sample[:, 0], stats.norm(0, np.sqrt(1 - 0.999**2) * frame.b.std()).cdf
    )


def test_a_total_with_bounds_gives_the_truncated_conditional():
    frame = {"y": np.append(known(0, 1), [nan, nan])}
    sample = draws("var y; y ~ 1; y >= 0; sum(missing y) = 1.5", frame, 400, steps=3)
    assert follows(sample[:, 0], density_cdf(lambda y: stats.norm.pdf(y) * stats.norm.pdf(1.5 - y), 0, 1.5))


def test_a_total_of_logged_cells_gives_the_exact_conditional():
    frame = {"y": np.append(np.exp(known(0, 1)), [nan, nan])}
    sample, lognormal = draws("var y; log(y) ~ 1; sum(missing y) = 8", frame, 500, steps=6), stats.lognorm(1).pdf
    np.testing.assert_allclose(sample.sum(axis=1), 8, rtol=1e-12)
    assert follows(sample[:, 0], density_cdf(lambda y: lognormal(y) * lognormal(8 - y), 0, 8))


def test_many_cells_under_one_total_spread_as_they_should():
    frame = {"y": np.append(known(0, 1), [nan] * 200)}
    sample = draws("var y; y ~ 1; y >= 0; sum(missing y) = 2", frame, 10)
    # So near zero the normal density is flat, and the shares are uniform on the simplex.
    assert follows(sample.ravel() / 2, stats.beta(1, 199).cdf)


def test_a_nonlinear_inequality_is_sampled_not_clipped():
    frame = {"y": np.append(known(0, 1), [nan, nan])}
    sample = draws("var y; y ~ 1; sum(missing y^2) <= 1", frame, 300, steps=12)
    assert follows((sample**2).sum(axis=1), lambda r: stats.chi2(2).cdf(r) / stats.chi2(2).cdf(1))


def test_a_nonlinear_equality_holds_and_is_called_approximate():
    frame = pd.DataFrame({"p": [2, 3, 4, 5, nan], "u": [10, 20, 15, 9, nan], "s": [20, 60, 60, 45, 100]})
    found = emdsl.draw("var p, u\nlog(p) ~ 1\nlog(u) ~ 1\np * u = s", frame, 3)
    assert [own.p[4] * own.u[4] for own in found] == pytest.approx([100] * 3, rel=1e-9)
    assert codes(found) == ["approximate_draws"] and found[0].p[4] != found[1].p[4]


def test_hald_draws_are_positive_and_never_on_the_bound():
    sample = draws((MODELS / "hald_bounded.emm").read_text(), shipped("hald"), 10)
    assert sample.min() > 0 and len(np.unique(sample)) == sample.size


def test_suppressed_draws_meet_their_totals_in_whole_numbers():
    found = emdsl.draw(MODELS / "suppressed.emm", MODELS / "suppressed.csv", 3).data.to_pandas()
    assert found[found[".imp"] == 0].jobs.isna().sum() == 34
    filled = found[found[".imp"] > 0]
    assert (filled.jobs % 1 == 0).all() and (filled.groupby(".id").jobs.nunique() > 1).sum() > 20
    for by in ("area", "sector"):
        assert (filled.groupby([".imp", by]).jobs.transform("sum") == filled[f"{by}_jobs"]).all()


def test_undetermined_cells_cannot_be_drawn():
    with pytest.raises(emdsl.EstimationError, match=r"do not determine y\[4\]"):
        draws("var y; factor g; y ~ g", {"g": list("aaab"), "y": [1, 2, 4, nan]}, 2)


def test_split_groups_get_independent_draws():
    frame = {"g": list("aaaabbbb"), "y": [1, 2, 4, nan] * 2}
    assert abs(stats.spearmanr(draws("var y; split by g; y ~ 1", frame, 300)).statistic) < 0.2


@pytest.mark.parametrize(
    "run",
    [
        lambda **own: emdsl.draw(MODELS / "firms.emm", MODELS / "firms.csv", 4, **own).data.rows(),
        lambda **own: example("fitness", method="em", se="bayes", replicates=80, **own).to_dict(),
        lambda **own: example("fitness", method="em", se="bootstrap", replicates=10, **own).to_dict(),
        lambda **own: emdsl.validate(
            MODELS / "delivery.emm", MODELS / "delivery.csv", rounds=3, backend="direct", **own
        ).to_dict(),
    ],
    ids=["draw", "bayes", "bootstrap", "validate"],
)
def test_the_seed_settles_the_result_whatever_the_jobs(run):
    assert run(seed=5, jobs=1) == run(seed=5, jobs=2) != run(seed=6, jobs=1)


@pytest.mark.parametrize(
    "run",
    [
        lambda **own: emdsl.draw(MODELS / "hald.emm", MODELS / "hald.csv", 10**5, **own),
        lambda **own: example("fitness", method="em", se="bayes", replicates=10**6, **own),
        lambda **own: example("fitness", method="em", se="bootstrap", replicates=10**5, **own),
        lambda **own: emdsl.validate(MODELS / "delivery.emm", MODELS / "delivery.csv", rounds=10**4, **own),
    ],
)
def test_long_runs_obey_the_time_limit(run):
    with pytest.raises(emdsl.TimeLimitError):
        run(time_limit=0.3, jobs=1)


def test_progress_is_reported():
    seen = []
    emdsl.draw(MODELS / "delivery.emm", MODELS / "delivery.csv", 3, progress=lambda *step: seen.append(step))
    assert seen == [("Drawing", done, 3) for done in (1, 2, 3)]
