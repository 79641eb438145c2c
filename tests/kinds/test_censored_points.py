"""In every family, a censored cell is its mean unless the median is asked for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emdsl
from emdsl.output.saved import fit_record

WIDE = ", ".join(f"v{at}" for at in range(11))
MODELS = {
    "em.latent": "var x\ncensored y\nlog(y) ~ x\nmethod em",
    "em.mixed": "var x\nfactor g\ncensored y\nlog(y) ~ x + (1 | g)\nmethod em",
    "em.wide": f"var {WIDE}\ncensored y\nlog(y), {WIDE} ~ 1\nmethod em",
    "mixture.mixture": "var x\ncensored y\nlog(y) ~ x\nmethod mixture",
}


def table(family, limit=3.0):
    generator = np.random.default_rng(0)
    rows = 40 if family == "em.wide" else 200
    frame = pd.DataFrame(generator.standard_normal((rows, 11))).add_prefix("v")
    y = np.exp(0.3 * frame.v0 + 2 * generator.standard_normal(rows))
    return frame.assign(x=frame.v0, g=np.arange(rows) % 10, y=np.where(y < limit, f"<{limit}", y.astype(str)))


@pytest.mark.parametrize("family", MODELS)
def test_the_value_is_the_mean_unless_the_median_is_asked_for(family):
    frame = table(family)
    usual, mean, median = (
        emdsl.solve(MODELS[family], frame, point=point, jobs=1, costs=False) for point in (None, "mean", "median")
    )
    assert usual.parts[0].family == family
    np.testing.assert_allclose(usual.cells.value, mean.cells.value)
    assert (median.cells.value < 0.9 * mean.cells.value).mean() > 0.9
    # A saved fit remembers what was asked for.
    again = [emdsl.apply(fit_record(result), frame).cells.value for result in (usual, median)]
    np.testing.assert_allclose(again, [usual.cells.value, median.cells.value], rtol=0.02)
    np.testing.assert_allclose(emdsl.apply(fit_record(usual), frame, point="median").cells.value, again[1])


def test_the_median_is_that_of_the_cut_lognormal():
    frame = table("em.latent")
    mean, median = (emdsl.solve("censored y\nlog(y) ~ 1\nmethod em", frame, point=point) for point in (None, "median"))
    seen = pd.to_numeric(frame.y, errors="coerce").dropna()
    centre, spread = stats.norm.fit(stats.CensoredData(np.log(seen), left=[np.log(3)] * (len(frame) - len(seen))))
    cut = stats.truncnorm(-np.inf, (np.log(3) - centre) / spread, centre, spread)
    np.testing.assert_allclose(median.cells.value, np.exp(cut.median()), rtol=1e-3)
    np.testing.assert_allclose(mean.cells.value, cut.expect(np.exp), rtol=1e-3)


def test_a_saved_fit_with_an_unknown_point_is_damaged():
    frame = table("em.latent")
    fit = fit_record(emdsl.solve(MODELS["em.latent"], frame))
    with pytest.raises(emdsl.DataError, match="damaged: `censored_point` is 'mode'"):
        emdsl.apply(fit | {"censored_point": "mode"}, frame)


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("texts, warned", [(["<2"], True), (["<2", "<5"], True), (["<2", "2-5", ">5"], False)])
def test_a_column_that_is_never_measured_is_reported(family, texts, warned):
    frame = table(family)
    frame["y"] = np.resize(texts, len(frame))
    result = emdsl.solve(MODELS[family], frame, jobs=1, costs=False)
    assert any(notice.code == "never_measured" and "`y`" in notice.message for notice in result.warnings) == warned
    assert ((result.cells.se > 0.01) | result.cells["flags"].str.contains("undetermined")).all()
    assert (result.data.y.astype(float)[frame.y == "<2"] <= 2).all()
