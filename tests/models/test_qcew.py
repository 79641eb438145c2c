import pandas as pd
import pytest
from support import QCEW, codes, shared

import emdsl


def totals_hold(filled, name, by=()):
    assert (filled[name] % 1 == 0).all() and (filled[name] >= 0).all()
    for group, total in (("naics", "sector"), ("county", "county")):
        assert (filled.groupby([*by, group])[name].transform("sum") == filled[f"{total}_{name}"]).all()


@pytest.mark.parametrize("name", ["employment", "wages"])
@pytest.mark.parametrize(("file", "by"), [("qcew_vermont_2016q1", ()), ("qcew_vermont_2016", ("qtr",))])
def test_suppressed_cells_meet_both_sets_of_totals(name, file, by, tmp_path):
    text = QCEW.replace("employment", name) + "split by qtr" * len(by)
    result = emdsl.solve(text, shared(f"data/reference/{file}.csv"))
    result.write(tmp_path / "out.csv")
    totals_hold(pd.read_csv(tmp_path / "out.csv"), name, by)
    assert "joint_mode" not in codes(result)


def test_draws_meet_them_too():
    draws = list(emdsl.draw(QCEW, pd.read_csv(shared("data/reference/qcew_vermont_2016q1.csv")), 3))
    for filled in draws:
        totals_hold(filled, "employment")
    assert (draws[0].employment != draws[1].employment).sum() > 40
