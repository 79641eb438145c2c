"""`method mixture` and wide `em`, on synthetic tables whose truth is known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emdsl


def text(model):
    return "\n".join([*model.split("; "), "method mixture", ""])


def solve(model, frame, **options):
    return emdsl.solve(text(model), frame, **{"jobs": 1, "costs": False} | options)


def draws(model, frame, m):
    return list(emdsl.draw(text(model), frame, m, jobs=1))


def hidden(truth, *columns, share=0.2):
    generator = np.random.default_rng(9)
    return truth.assign(**{name: truth[name].mask(generator.random(len(truth)) < share) for name in columns})


def rmse(found, expected):
    return np.sqrt(np.mean((np.asarray(found) - np.asarray(expected)) ** 2))


def codes(result):
    return {warning.code for warning in result.warnings}


def normal_table(rows, columns, seed=0, factors=2):
    generator = np.random.default_rng(seed)
    values = generator.standard_normal((rows, factors)) @ generator.standard_normal((factors, columns))
    return pd.DataFrame(values + generator.standard_normal(values.shape)).add_prefix("v")


@pytest.fixture
def noise():
    return np.random.default_rng(0).standard_normal((4, 500))


def test_a_bend_and_an_interaction_are_found(noise):
    x, sign = noise[0], np.where(noise[1] > 0, 1, -1)
    mean = x**2 + 2 * sign * x
    frame = hidden(pd.DataFrame({"x": x, "g": sign.astype(str), "y": mean + 0.3 * noise[2]}), "y")
    filled = solve("var x, y; factor g; y ~ x + g", frame).data
    assert rmse(filled.y[frame.y.isna()], mean[frame.y.isna()]) < 0.2 * mean.std()


def test_intervals_follow_the_local_spread_and_the_skew():
    generator = np.random.default_rng(1)
    x = generator.uniform(0, 2, 1_500)
    frame = hidden(pd.DataFrame({"x": x, "y": np.exp(x + 0.5 * generator.standard_normal(1_500))}), "y")
    cells = solve("var x, y; y ~ x", frame).cells
    x = x[cells.row - 1]
    truth = stats.lognorm(0.5, scale=np.exp(x))
    held = truth.cdf(cells.upper) - truth.cdf(cells.lower)
    assert 0.92 < held[x < 1].mean() < 0.98 and 0.92 < held[x > 1].mean() < 0.98
    assert ((cells.upper - cells.value) / (cells.value - cells.lower)).median() > 1.4
    assert (cells.value / truth.mean()).mean() == pytest.approx(1, abs=0.04)
    medians = solve("var x, y; y ~ x", frame, point="median").cells.value
    assert (medians / truth.median()).mean() == pytest.approx(1, abs=0.05)


def test_normal_data_mostly_get_one_normal_model_and_are_extrapolated_as_by_em():
    sizes = []
    for seed in range(4):
        truth = normal_table(600, 4, seed)
        frame = truth.assign(v0=truth.v0.mask(truth.v1 > 0.7))
        result, em = (solve("var v0 .. v3; v0 .. v3 ~ 1", frame, method=method) for method in ("mixture", "em"))
        assert rmse(result.data, truth) < 1.02 * rmse(em.data, truth)
        assert result.cells.se.mean() == pytest.approx(em.cells.se.mean(), rel=0.1)
        sizes.append(result.parts[0].diagnostics["mixture"]["components"])
    assert sizes.count([1]) >= 3


def test_gross_errors_are_named_kept_and_ignored():
    frame = hidden(normal_table(300, 4) + 10, "v0", "v1")
    spoilt = frame.assign(v2=frame.v2.mask(frame.index % 50 == 0, 100 * frame.v2))
    clean, dirty = (solve("var v0 .. v3; v0 .. v3 ~ 1", table) for table in (frame, spoilt))
    assert codes(dirty) - codes(clean) == {"outliers_ignored"}
    assert "v2[1], v2[51]" in dirty.warnings[0].message and dirty.data.v2.equals(spoilt.v2)
    assert rmse(dirty.cells.value, clean.cells.value) < 0.15 * clean.cells.se.mean()


def test_a_large_row_is_no_outlier(noise):
    size = np.exp(2 * noise[0])
    frame = pd.DataFrame({name: size * np.exp(0.3 * errors) for name, errors in zip("abc", noise[1:], strict=True)})
    assert "outliers_ignored" not in codes(solve("var a, b, c; a, b, c ~ 1", hidden(frame, "a")))


@pytest.mark.parametrize("levels", [2, 12])
def test_level_probabilities_are_near_the_true_ones(levels):
    generator = np.random.default_rng(levels)
    centres, level = 2 * generator.standard_normal((levels, 2)), generator.integers(levels, size=900)
    points = centres[level] + generator.standard_normal((900, 2))
    frame = hidden(pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "g": [f"g{at:02}" for at in level]}), "g")
    cells = solve("var x, y; factor g; g ~ x + y", frame).to_dict()["cells"]
    true = np.exp(-0.5 * ((points[frame.g.isna(), None] - centres) ** 2).sum(axis=2))
    found = np.array([[cell["probabilities"][f"g{at:02}"] for at in range(levels)] for cell in cells])
    assert np.abs(found - true / true.sum(axis=1, keepdims=True)).sum(axis=1).mean() / 2 < 0.02 * levels + 0.03


def test_draws_keep_zeros_and_gaps(noise):
    from statsmodels.discrete.discrete_model import Probit

    truth = pd.DataFrame({"x": noise[0], "y": np.where(noise[0] + noise[1] > 0.3, 14 + np.exp(noise[2]), 0.0)})
    frame = hidden(truth, "y", share=0.4)
    drawn = np.array([filled.y[frame.y.isna()] for filled in draws("var x, y; y ~ x; y = 0 or y >= 14", frame, 10)])
    assert ((drawn == 0) | (drawn >= 14)).all()
    probit = Probit(frame.y.dropna() == 0, frame.dropna().assign(y=1.0)).fit(disp=False)
    assert (drawn == 0).mean() == pytest.approx(probit.predict(frame[frame.y.isna()].assign(y=1.0)).mean(), abs=0.05)


def test_draws_keep_a_bend_between_two_missing_cells(noise):
    frame = pd.DataFrame({"x": noise[0], "y": noise[0] ** 2 + 0.2 * noise[1], "z": noise[2]})
    frame.loc[:99, ["x", "y"]] = np.nan
    drawn = pd.concat([filled[:100] for filled in draws("var x, y, z; x, y, z ~ 1", frame, 8)])
    assert np.corrcoef(drawn.x**2, drawn.y)[0, 1] > 0.7


def test_draws_vary_as_the_parameters_do():
    """With 40 of 400 observed, a draw's mean varies as a mean of 40 does."""
    frame = normal_table(400, 2, factors=0)
    frame.loc[40:, "v0"] = np.nan
    means = [filled.v0[40:].mean() for filled in draws("var v0, v1; v0 ~ v1", frame, 60)]
    assert np.std(means) == pytest.approx(frame.v0.std() * np.sqrt(1 / 40 + 1 / 360), rel=0.3)


def test_censored_cells_inform_the_fit(noise):
    y = noise[0] + 0.7 * noise[1]
    frame = pd.DataFrame({"x": noise[0], "y": np.where(y < -0.3, "<-0.3", y.round(4).astype(str))})
    cells = solve("var x; censored y; y ~ x", frame).cells
    x = noise[0][cells.row - 1]
    assert (cells.upper <= -0.3).all()
    assert rmse(cells.value, stats.truncnorm(-np.inf, (-0.3 - x) / 0.7, x, 0.7).mean()) < 0.12


def test_a_total_is_shared_out_by_variance(noise):
    """For independent normal cells, each takes the gap in proportion to its variance."""
    spread = np.where(noise[0] > 0, 3.0, 1.0)
    frame = pd.DataFrame({"g": spread.astype(str), "y": spread * noise[1]})
    frame.loc[:19, "y"] = np.nan
    free = solve("var y; factor g; y ~ g", frame).cells
    total = frame.y.sum() + free.value.sum() + 10
    moved = solve(f"var y; factor g; y ~ g; sum(y) = {total}", frame).cells.value - free.value
    np.testing.assert_allclose(moved, 10 * free.se**2 / (free.se**2).sum(), rtol=0.1)


@pytest.fixture
def survey(noise):
    smokes = noise[0] + noise[1] > 0
    amount = np.where(smokes, np.round(10 + 2 * noise[0] + noise[2]), 0)
    return pd.DataFrame({"x": noise[0], "smoker": np.where(smokes, "yes", "no"), "amount": amount, "z": noise[3]})[:200]


SURVEY = "var x, amount, z; factor smoker; x, amount, z, smoker ~ 1"


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        (
            'amount = 0 where smoker == "no"; amount >= 1 where smoker == "yes"',
            lambda t: np.where(t.smoker == "no", t.amount == 0, t.amount >= 1),
        ),
        ("amount = 0 or amount >= x + 5", lambda t: (t.amount == 0) | (t.amount >= t.x + 5 - 1e-7)),
        ('sum(smoker == "yes") = 110', lambda t: (t.smoker == "yes").sum() == 110),
        ("amount = 0 or amount >= 3; amount <= 2 * x + 13", lambda t: (t.amount <= 2 * t.x + 13 + 1e-7) | t.x.isna()),
        ("amount * exp(z) <= 300", lambda t: t.amount * np.exp(t.z) <= 300 + 1e-6),
        ("integer amount; amount >= 0; sum(amount) = 1100", lambda t: (t.amount % 1 == 0) & (t.amount.sum() == 1100)),
    ],
)
def test_rules_hold_in_values_and_draws(survey, rule, holds):
    frame = hidden(survey, "x", "smoker", "amount", "z", share=0.15)
    changed = frame.isna().any(axis=1)
    for filled in (solve(f"{SURVEY}; {rule}", frame).data, *draws(f"{SURVEY}; {rule}", frame, 3)):
        assert filled.notna().all(axis=None) and np.broadcast_to(holds(filled), 200)[changed].all()


def test_an_answer_rules_out_a_skip(survey):
    frame = hidden(survey.assign(amount=survey.amount.mask(survey.smoker == "no")), "smoker")
    result = solve(f'{SURVEY}; skip amount where smoker == "no"', frame)
    assert result.data.smoker.equals(survey.smoker) and result.data.amount.equals(frame.amount)
    answered = [cell for cell in result.to_dict()["cells"] if frame.amount.notna()[cell["row"] - 1]]
    assert answered and all(cell["probabilities"]["yes"] == pytest.approx(1) for cell in answered)


def test_sample_weights_weight_the_fit(noise):
    frame = pd.DataFrame({"w": np.where(noise[0] > 0, 9.0, 1.0), "y": np.sign(noise[0]) + noise[1], "x": noise[2]})
    frame = hidden(frame, "y")
    cells = solve("var x, y; y ~ x; sample weights w", frame).cells
    assert cells.value.mean() == pytest.approx(np.average(frame.y.dropna(), weights=frame.w[frame.y.notna()]), abs=0.1)


def test_cores_row_order_and_units_change_nothing(monkeypatch):
    from emdsl.families.mixture import model

    monkeypatch.setattr(model, "THREADS_FROM", 0)
    frame, joint = hidden(np.exp(normal_table(150, 3) / 2), "v0", "v1"), "var v0 .. v2; v0 .. v2 ~ 1"
    first = solve(joint, frame).data
    assert first.equals(solve(joint, frame, jobs=3).data)
    assert not first.equals(solve(joint, frame, seed=1).data)
    np.testing.assert_allclose(solve(joint, frame[::-1]).data[::-1], first, rtol=1e-5)
    np.testing.assert_allclose(solve(joint, frame * 1e9).data / 1e9, first, rtol=1e-3)


def test_a_sample_keeps_a_rare_level(monkeypatch, noise):
    from emdsl.families.mixture import fit

    monkeypatch.setattr(fit, "MOST_ROWS", 240)
    rare = np.arange(500) < 8
    frame = pd.DataFrame({"g": np.where(rare, "rare", "usual"), "y": 4 * rare + noise[0] / 2}).assign(x=noise[1])
    frame.loc[[0, 100], "y"] = np.nan
    result = solve("var x, y; factor g; y ~ x + g", frame)
    assert result.parts[0].diagnostics["mixture"]["rows"] == 240
    np.testing.assert_allclose(result.cells.value, [4, 0], atol=1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    frame = np.exp(normal_table(150, 2) / 2).assign(g=np.resize(["a", "b"], 150))
    solve("var v0, v1; factor g; v0 ~ v1 + g", frame).save(path := tmp_path_factory.mktemp("fit") / "fit.json")
    return path


def test_new_rows_may_have_new_levels_and_new_holes(saved):
    result = emdsl.apply(saved, pd.DataFrame({"v0": [None, 1.0], "v1": [1.0, None], "g": ["c", "a"]}))
    assert "unseen_level" in codes(result) and "g[c]" in result.warnings[0].message
    assert (result.cells.lower < 1).all() and (result.cells.upper > 1).all() and len(result.cells) == 2


@pytest.mark.parametrize("name", ["covariances", "means", "sizes", "weights", "warps"])
@pytest.mark.parametrize(
    "damage", [lambda entries: entries[1:], lambda entries: None, lambda entries: [[0.0] * 6] * len(entries)]
)
def test_a_damaged_fit_is_refused(saved, name, damage):
    record = json.loads(saved.read_text())
    layer = record["parts"][0]["layers"][-1]
    layer[name] = damage(layer[name])
    with pytest.raises(emdsl.DataError, match="damaged"):
        emdsl.apply(record, pd.DataFrame({"v0": [None], "v1": [1.0], "g": ["a"]}))


def test_columns_that_are_never_observed_together_are_named():
    frame = normal_table(60, 3)
    frame = frame.assign(v0=frame.v0[:30], v1=frame.v1[30:])
    assert [warning.code for warning in emdsl.check(text("var v0 .. v2; v0 .. v2 ~ 1"), frame)] == ["never_together"]


@pytest.mark.parametrize("method", ["em", "mixture"])
def test_a_wide_table_is_filled_nearly_as_the_true_model_would(method):
    generator = np.random.default_rng(4)
    loadings = generator.standard_normal((3, 110))
    truth = pd.DataFrame(generator.standard_normal((70, 3)) @ loadings + generator.standard_normal((70, 110)))
    frame = truth.add_prefix("v").mask(generator.random(truth.shape) < 0.1)
    result = solve("var v0 .. v109; v0 .. v109 ~ 1", frame, method=method)
    assert "wide_table" in codes(result) and "3 common factors" in result.warnings[-1].message
    actual = truth.to_numpy()[result.cells.row - 1, result.cells.variable.str[1:].astype(int)]
    assert rmse(result.cells.value, actual) < 1.12
    assert 0.92 < ((result.cells.lower < actual) & (actual < result.cells.upper)).mean() < 0.98


def test_a_gap_may_be_written_as_a_product(survey):
    frame = hidden(survey, "amount", "x")
    model = "var x, amount; x, amount ~ 1; amount >= 0; amount * (amount - 4) >= 0"
    for filled in (solve(model, frame).data, *draws(model, frame, 2)):
        assert ((filled.amount == 0) | (filled.amount >= 4)).all() and (filled.amount[frame.amount.isna()] == 0).any()


def test_a_cluster_fills_a_folder_or_a_frame_in_pieces(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("emdsl.families.mixture.model.PIECE_CELLS", 0)
    monkeypatch.setattr("emdsl.families.mixture.model.LEAST_PIECE_ROWS", 40)
    frame = hidden(np.exp(normal_table(300, 3) / 2), "v0", "v1").assign(g=np.repeat(list("abc"), 100))
    (folder := tmp_path / "in").mkdir()
    for level, part in frame.groupby("g"):
        part.to_parquet(folder / f"{level}.parquet", index=False)
    model, local = "var v0, v1, v2; factor g; v0, v1, v2 ~ g", {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster:
        pieces = solve(model, folder, scheduler=cluster.scheduler_address, partitions=tmp_path / "out")
        in_memory = solve(model, frame, scheduler=cluster.scheduler_address).data
        with pytest.raises(emdsl.UsageError, match="a total needs all its cells"):
            solve(f"{model}; sum(v0) = 500", folder, scheduler=cluster.scheduler_address, partitions=tmp_path / "no")
    whole = solve(model, frame)
    assert pieces.cell_count == whole.cell_count and in_memory.equals(whole.data)
    np.testing.assert_allclose(pieces.data.collect().drop("g"), whole.data.drop(columns="g"), rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_of_a_heavy_tailed_log_stays_near_the_data(seed):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": generator.standard_t(2, 40), "y": np.exp(generator.standard_t(2, 40))})
    frame = hidden(frame, "x", "y", share=0.5)
    assert solve("var x, y; x, log(y) ~ 1", frame).data.y.max() < 3 * frame.y.max()


def test_a_factor_may_have_numbers_for_levels(noise):
    truth = pd.DataFrame({"g": np.resize([30, 1, 7], 90)}).assign(y=lambda table: table.g + noise[0, :90] / 4)
    frame = hidden(truth, "g")
    for filled in (solve("var y; factor g; y, g ~ 1", frame).data, *draws("var y; factor g; y, g ~ 1", frame, 2)):
        assert (filled.g == truth.g)[frame.g.isna()].mean() > 0.85


def test_a_simulation_stands_in_where_the_propagation_does_not_settle(monkeypatch):
    from emdsl.conditioning import NotSettled

    def fail(*arguments):
        raise NotSettled("unsettled")

    frame = hidden(np.exp(normal_table(100, 2) / 2), "v0", share=0.1)
    model = f"var v0, v1; v0 ~ v1; v0 >= 0; sum(v0) = {1.2 * frame.v0.sum()}"
    exact = solve(model, frame).cells
    monkeypatch.setattr("emdsl.families.mixture.constrained.condition", fail)
    result = solve(model, frame)
    assert "approximate_se" in codes(result) and (abs(result.cells.value - exact.value) < 0.5 * exact.se).all()


def test_a_wide_em_fit_reports_a_normal_model_and_has_a_bootstrap():
    frame = normal_table(22, 12) * np.arange(1, 13) + 5
    frame.loc[:1, "v0"] = np.nan
    result = solve("var v0 .. v11; v0 .. v11 ~ 1", frame, method="em")
    part, complete = result.parts[0], frame[2:]
    means, covariances = part.likelihood.means, part.likelihood.covariances
    densities = stats.multivariate_normal(means, covariances).logpdf(complete).sum()
    densities += stats.multivariate_normal(means[1:], covariances[1:, 1:]).logpdf(frame.iloc[:2, 1:]).sum()
    assert part.family == "em.wide" and part.likelihood.log_likelihood == pytest.approx(densities)
    np.testing.assert_allclose(means[1:], frame.mean()[1:])
    slopes = np.linalg.solve(covariances[1:, 1:], covariances[0, 1:])
    np.testing.assert_allclose(part.regressions[0].estimate, [means[0] - slopes @ means[1:], *slopes])
    resampled = solve("var v0 .. v11; v0 .. v11 ~ 1", frame, method="em", se="bootstrap", replicates=30)
    np.testing.assert_allclose(resampled.cells.se, result.cells.se, rtol=0.35)
    assert result.summary() and json.dumps(resampled.to_dict(), allow_nan=False)
