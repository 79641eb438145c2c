import numpy as np
import pandas as pd
import pytest
from support import MODELS, nan, regression_data

import emdsl
from emdsl.commands.inputs import as_data, as_model
from emdsl.pipeline.run import run
from emdsl.settings import Settings


def test_scores_match_the_known_noise_and_rank_the_models():
    frame, design = regression_data(0, rows=2000, holes=50)
    scores = emdsl.validate(["var y, x1, x2\ny ~ x1 + x2", "var y\ny ~ 1"], frame, backend="direct").scores.set_index(
        "model"
    )
    assert scores.index.tolist() == ["model 1", "model 2", "column mean"]
    assert scores.rmse["model 1"] == pytest.approx(1 / frame.y.std(), rel=0.06)
    assert scores.coverage["model 1"] == pytest.approx(0.95, abs=0.02)
    assert scores.loc["model 2"].tolist() == pytest.approx(scores.loc["column mean"].tolist())


def test_constraints_are_scored_with_and_without():
    found = emdsl.validate(MODELS / "suppressed.emm", MODELS / "suppressed.csv", rounds=5, backend="direct")
    full, bare, mean = found.records
    assert bare["model"].endswith("suppressed.emm without constraints")
    assert full["rmse"] < bare["rmse"] < mean["rmse"] and not found.warnings


@pytest.mark.parametrize(
    ("total", "expected"),
    [
        ("sum(missing y) = 10", 17),
        ("softmax(missing y) = 10", 17),
        ("mean(missing y) = 5", 17),
        ("mean(missing y) = mean(observed y)", 15),
        ("sum(y) = 26", 17),
    ],
)
def test_a_total_takes_in_the_hidden_cells(total, expected):
    data = as_data(as_model(f"var y\ny ~ 1\n{total}"), pd.DataFrame({"y": [1, 3, 5, 7, nan, nan]}))
    cells = run(data.hiding({"y": np.array([3])}), Settings(backend="direct")).cell_table
    assert cells.row.tolist() == [3, 4, 5] and cells.value.sum() == pytest.approx(expected)


def test_failed_rounds_are_counted_and_named():
    found = emdsl.validate(MODELS / "hald.emm", MODELS / "hald.csv", method="em", rounds=2, hide=0.4)
    assert found.records[0]["failed"] == 2 and found.records[0]["rmse"] is None
    assert "too few observed values" in found.warnings[0].message
