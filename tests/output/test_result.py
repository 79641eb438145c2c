import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import MODELS, fit, nan, shipped

import emdsl


@pytest.mark.parametrize(
    ("convert", "kind"),
    [(lambda own: own, pd.DataFrame), (pl.from_pandas, pl.DataFrame), (pa.Table.from_pandas, pa.Table)],
)
def test_frames_come_back_as_the_kind_that_went_in(convert, kind):
    result = emdsl.solve(emdsl.load(MODELS / "bivariate_mean.emm"), convert(shipped("bivariate")))
    assert {type(own) for own in (result.data, result.cells, result.coefficients, result.constraints)} == {kind}
    assert np.asarray(result.data["w2"])[-2:] == pytest.approx([13.8623, 15.8877], abs=1e-4)


def test_pandas_keeps_its_index_and_its_input():
    frame = shipped("firms").set_index(pd.Index(list("abc") * 20, name="key"))
    before = frame.copy()
    filled = emdsl.solve(MODELS / "firms.emm", frame).data
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(filled.where(frame.notna().to_numpy()), frame, check_exact=True)


def test_a_table_without_holes_is_still_fitted():
    result = fit("var y, x; label x; y ~ x", {"x": [1, 2, 3, 4], "y": [2, 4, 7, 8]})
    assert result.cells.empty and result.constraints.empty and result.coefficients.estimate[1] == pytest.approx(2.1)
    assert "Imputed 0 cells" in repr(result)


HOSTILE = "<script>alert(1)</script>"


def hostile_result():
    frame = {HOSTILE: [1, 2, 4, nan, -5], "id": ["a", "b", "c", "<img src=x onerror=1>", "</p>$x^$"]}
    return fit(f"var `{HOSTILE}`; label id; `{HOSTILE}` ~ 1; `{HOSTILE}` >= 0", frame)


def test_users_text_stays_text_in_html(tmp_path):
    result = hostile_result()
    result.report(tmp_path / "r.html")
    for page in (result._repr_html_(), (tmp_path / "r.html").read_text()):
        assert "&lt;script&gt;" in page and "observed_violation" in page
        assert "<script" not in page and "<img src=x" not in page
