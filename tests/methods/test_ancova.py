import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize
from support import case, codes, example, fit, joint_model, message, nan, regression_data
from synthetic import correlated, with_holes

import emdsl


def mixed_frame(seed=0, rows=120):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "a": generator.uniform(1, 5, rows),
            "b": generator.normal(0, 2, rows),
            "g": generator.choice(list("pqr"), rows),
            "h": generator.choice(list("st"), rows),
            "w": generator.uniform(0.5, 3, rows),
        }
    )
    frame["y"] = (20 + frame.a * frame.b + (frame.g == "q") + generator.standard_normal(rows)).mask(
        frame.index % 9 == 0
    )
    return frame


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("a * b", "a * b"),
        ("0 + a + b", "0 + a + b"),
        ("a + a^2 + a^3", "a + I(a**2) + I(a**3)"),
        ("g * h", "g * h"),
        ("g * a + b", "g * a + b"),
        ("g:a", "g:a"),
        ("g:h", "g:h"),
        ("0 + g + h", "0 + g + h"),
        ("log(a) + sqrt(a):h", "np.log(a) + np.sqrt(a):h"),
        (". - b", "a + g + h"),
    ],
)
def test_terms_and_weights_agree_with_statsmodels(ours, theirs):
    frame = mixed_frame()
    result = fit(f"var y, a, b; factor g, h; weights w; y ~ {ours}", frame)
    known, wanted = frame.dropna(), frame[frame.y.isna()]
    peer = smf.wls(f"y ~ {theirs}", known, weights=known.w).fit()
    predicted = peer.get_prediction(wanted, weights=wanted.w)
    np.testing.assert_allclose(result.cells.value, predicted.predicted_mean, rtol=1e-9)
    np.testing.assert_allclose(result.cells.se, predicted.se_obs, rtol=1e-8)
    assert (result.df, result.rss) == (peer.df_resid, pytest.approx(peer.ssr))


@pytest.mark.parametrize(
    ("name", "forward", "back"),
    [
        ("log", np.log, np.exp),
        ("log1p", np.log1p, np.expm1),
        ("sqrt", np.sqrt, np.square),
        ("logit", lambda p: np.log(p / (1 - p)), lambda z: 1 / (1 + np.exp(-z))),
    ],
)
def test_results_of_a_transformed_response_are_on_the_datas_scale(name, forward, back):
    frame = mixed_frame().assign(y=lambda own: own.y / 100)
    result = fit(f"var y, a; {name}(y) ~ a", frame)
    peer = smf.ols("z ~ a", frame.assign(z=forward(frame.y))).fit().get_prediction(frame[frame.y.isna()])
    np.testing.assert_allclose(result.cells.value, back(peer.predicted_mean), rtol=1e-9)
    np.testing.assert_allclose(result.cells[["lower", "upper"]], back(peer.conf_int(obs=True)), rtol=1e-8)


def test_powers_of_a_year_lose_no_digits():
    year = np.arange(1990.0, 2030)
    truth = 5 + 0.01 * (year - 2000) ** 3 - 0.2 * (year - 2010) ** 2
    result = fit("var y, t; y ~ t + t^2 + t^3", {"t": year, "y": np.where(year % 7 == 0, nan, truth)})
    np.testing.assert_allclose(result.data.y, truth, atol=1e-5)


@pytest.mark.parametrize("terms", ["g + t:g", "t:g + g", "0 + g + t + t:g", "g + t + t:g"])
def test_slopes_by_level_lose_no_digits_far_from_zero(terms):
    generator = np.random.default_rng(0)
    day, level = generator.uniform(0, 5, 40), np.arange(40) % 4
    frame = pd.DataFrame({"t": 2e7 + day, "g": level, "y": level * (1 - day) + generator.standard_normal(40)})
    frame.loc[:3, "y"] = nan
    result = fit(f"var y, t; factor g; y ~ {terms}", frame)
    lines = [np.polyfit(own.t - 2e7, own.y, 1) for _, own in frame.dropna().groupby("g")]
    expected = [np.polyval(line, t - 2e7) for line, t in zip(lines, frame.t, strict=False)]
    np.testing.assert_allclose(result.cells.value, expected, atol=1e-9)
    assert result.df == 36 - 8

    estimates = result.coefficients.set_index("term").estimate
    for g, (slope, height) in enumerate(lines):
        assert estimates.get("t", 0) + estimates.get(f"t:g[{g}]", 0) == pytest.approx(slope)
        assert estimates.get("(intercept)", 0) + estimates.get(f"g[{g}]", 0) == pytest.approx(height - 2e7 * slope)


@pytest.mark.parametrize("seed", [*range(8), 43])
def test_a_cell_has_no_variance_exactly_where_the_binding_constraints_fix_it(seed):
    generator = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(80), 8)
    frame = pd.DataFrame({"r": row, "c": column, "y": generator.exponential(size=80) ** 3})
    frame = frame.assign(w=np.exp(generator.normal(0, 4, 80)), a=generator.standard_normal(80))
    frame = frame.assign(across=frame.groupby("r").y.transform("sum"), down=frame.groupby("c").y.transform("sum"))
    hidden = generator.random(80) < 0.4
    model = "var y, a; y ~ a; weights w; y >= 0; sum(y) = across by r; sum(y) = down by c"
    cells = fit(model, frame.assign(y=frame.y.mask(hidden))).cells
    binding = np.vstack([np.eye(10)[row[hidden]].T, np.eye(8)[column[hidden]].T, np.eye(len(cells))[cells.value == 0]])
    fixed = np.diag(np.linalg.pinv(binding, 1e-9) @ binding) > 1 - 1e-9
    assert (cells.se == 0).tolist() == fixed.tolist()
    assert cells["flags"].str.contains("at_bound|deduced").tolist() == fixed.tolist()


def test_an_aliased_column_changes_no_cell():
    frame, _ = regression_data(0)
    plain = fit("var y, x1, x2; y ~ x1 + x2", frame)
    aliased = fit("var y, x1, x2, both; y ~ x1 + x2 + both", frame.assign(both=frame.x1 + frame.x2))
    np.testing.assert_allclose(aliased.cells[["value", "se"]], plain.cells[["value", "se"]], rtol=1e-8)
    assert aliased.df == plain.df and not aliased.warnings
    assert aliased.coefficients.se.isna().tolist() == [False, True, True, True]


def test_thousands_of_levels_are_their_group_means():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(np.arange(3000), 4), "y": generator.standard_normal(12_000)})
    frame.loc[::4, "y"] = nan
    result = fit("var y; factor g; y ~ g", frame, backend="auto")
    np.testing.assert_allclose(result.cells.value, frame.groupby("g").y.mean(), atol=1e-9)
    np.testing.assert_allclose(result.cells.se, np.sqrt(result.rss / 6000 * (1 + 1 / 3)), rtol=1e-8)
    assert result.backend == "direct"


def test_unlinked_equations_and_split_groups_have_their_own_variance():
    frame = mixed_frame().assign(z=lambda own: (1000 * own.b).mask(own.index % 7 == 1))
    whole = fit("var y, z, a; split by h; y ~ a; z ~ a", frame)
    alone = [fit(f"var {name}, a; {name} ~ a", own) for _, own in frame.groupby("h") for name in "yz"]
    assert len(whole.parts) == 4 and whole.df == sum(own.df for own in alone)
    assert whole.rss == pytest.approx(sum(own.rss for own in alone))
    assert sorted(whole.cells.se) == pytest.approx(sorted(np.concatenate([own.cells.se for own in alone])))


@pytest.mark.parametrize("backend", ["ipopt", "direct"])
def test_equation_9_is_the_minimum_that_a_general_optimiser_finds(backend):
    frame = with_holes(correlated(60, 3, 1), 0.1, 1)
    holes = frame.isna().to_numpy()

    def residuals(cells):
        table = frame.to_numpy().copy()
        table.T[holes.T] = cells
        table -= table.mean(axis=0)
        others = [np.delete(table, at, axis=1) for at in range(3)]
        return np.concatenate(
            [own - rest @ np.linalg.lstsq(rest, own)[0] for own, rest in zip(table.T, others, strict=True)]
        )

    peer = optimize.least_squares(residuals, np.zeros(holes.sum()), xtol=1e-14, ftol=1e-14, gtol=1e-14)
    result = fit(joint_model(frame, "ancova"), frame, backend=backend)
    np.testing.assert_allclose(result.cells.value, peer.x, atol=1e-5)
    assert result.rss == pytest.approx(2 * peer.cost, rel=1e-10)


@pytest.mark.parametrize("backend", ["auto", "direct"])
def test_a_run_away_fit_is_an_error(backend):
    # x says nothing about y, so a missing x can explain its row's residual only by going to infinity.
    frame = {"x": [-1, 1, -1, 1, -2, 2, -2, 2, nan, nan], "y": [1, 1, -1, -1, 2, 2, -2, -2.001, 5, -4]}
    with pytest.raises(emdsl.EstimationError, match=r"runs away.*x\[(9|10)\].*method em") as raised:
        fit("var x, y; y ~ x", frame, backend=backend)
    assert raised.value.exit_status == 4


def test_a_fit_far_from_maximum_likelihood_says_what_to_add():
    frame = with_holes(correlated(300, 4, 0) * [1, 100, 1, 0.01], 0.2, 0)
    assert "add the line `method em`" in message(fit(joint_model(frame, "ancova"), frame), "differs_from_em")
    assert "differs_from_em" not in codes(example("hald"))


def test_an_incomplete_predictor_without_an_equation_is_named():
    assert "`runtime`" in message(example("fitness_single"), "no_equation")
    assert "no_equation" not in codes(example("fitness_pair"))


def test_a_wholly_missing_response_is_named():
    with pytest.raises(emdsl.EstimationError, match="`y` has no observed value"):
        fit("var y, x; y ~ x", {"x": [1, 2, 3], "y": [nan] * 3})


def test_a_failure_names_its_split_group():
    with pytest.raises(emdsl.EstimationError, match="^g b: line 3"):
        fit("var y; split by g; y ~ 1", {"g": list("aaabb"), "y": [1, 2, nan, nan, nan]})


def test_a_biased_coefficient_is_named_however_well_the_columns_are_predicted():
    said = message(emdsl.solve(*case("ancova-correlated")), "differs_from_em")
    biased, likely = map(float, re.search(r"coefficient of . on . is ([\d.]+),.*likelihood ([\d.]+)\.", said).groups())
    assert biased == pytest.approx(0.72, abs=0.02) and likely == pytest.approx(0.492, abs=0.02)


def test_the_guard_says_when_there_is_no_likelihood_to_compare_with():
    with pytest.raises(emdsl.StrictError, match=r"\[not_compared\] line 2: .*predictor `a`"):
        emdsl.solve(*case("ancova-interaction"), strict=True)
