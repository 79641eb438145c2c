import numpy as np
import pandas as pd
import pytest
from support import MODELS, nan, regression_data

import emdsl
from emdsl.commands.hiding import Holes, choose_hidden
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


def rmse(text, frame, truth):
    """On the real holes, in standard deviations."""
    cells = emdsl.solve(text, frame, backend="direct").cells
    true = [truth[name][row - 1] for name, row in zip(cells.variable, cells.row, strict=True)]
    return np.sqrt(np.mean(((cells.value - true) / frame.std()[cells.variable].to_numpy()) ** 2))


def parts_of_a_total(rows=600):
    generator = np.random.default_rng(0)
    x, a, b = generator.standard_normal((3, rows))
    return pd.DataFrame({"x": x, "a": x + a, "b": b - x, "total": a + b})


RULE = "var a, b, x\nmethod em\na, b ~ x\na + b = total"


def test_cells_that_go_missing_together_are_hidden_together():
    truth = parts_of_a_total()
    frame = truth.assign(a=truth.a[200:], b=truth.b[200:])
    found = emdsl.validate(RULE, frame, rounds=5, hide=0.2, backend="direct")
    assert found.deduced == 0 and found.records[0]["cells"] == 5 * 160
    # Given the total, each part has a residual variance of 1/2, and a variance of 2.
    assert found.records[0]["rmse"] == pytest.approx(0.5, rel=0.1)


def test_deduced_cells_are_scored_for_no_model():
    truth = parts_of_a_total()
    found = emdsl.validate(RULE, truth.assign(a=truth.a[200:], b=truth.b[100:]), rounds=5, backend="direct")
    assert len({record["cells"] for record in found.records}) == 1
    assert found.deduced == pytest.approx(found.records[0]["cells"] / 2, rel=0.25)
    assert found.records[0]["rmse"] == pytest.approx(0.5, rel=0.15)

    found = emdsl.validate(RULE, truth.assign(a=truth.a[200:]), rounds=2, backend="direct")
    assert [record["rmse"] for record in found.records] == [None] * 3 and found.to_dict()["deduced"] == 80
    assert "Not scored: 80 hidden cells that the constraints deduce" in str(found)


def test_holes_that_come_three_to_a_group_rank_the_models_as_the_truth_does():
    generator, groups = np.random.default_rng(0), np.arange(3000) // 5
    x, z, noise = generator.standard_normal((3, len(groups)))
    truth = pd.DataFrame({"x": x, "z": z, "g": groups, "y": 1.2 * x + 0.7 * z + 0.71 * noise})
    truth["total"] = truth.groupby("g").y.transform("sum")
    frame = truth.assign(y=truth.y.mask((groups % 3 == 0) & (truth.index % 5 < 3)))
    models = ["var y, x\ny ~ x\nsum(y) = total by g", "var y, x, z\ny ~ x + z"]
    total, _, other, _ = (own["rmse"] for own in emdsl.validate(models, frame, rounds=4, backend="direct").records)
    assert [total, other] == pytest.approx([rmse(text, frame, truth) for text in models], rel=0.08) and total > other


def test_a_predictor_that_goes_missing_with_the_response_is_hidden_with_it():
    generator = np.random.default_rng(0)
    x = generator.standard_normal(500)
    frame = pd.DataFrame({"x": x, "y": x + 0.1 * generator.standard_normal(500), "z": generator.standard_normal(500)})
    frame.loc[:99, ["x", "y"]] = nan
    found = emdsl.validate("var x, y, z\nmethod em\ny ~ x + z", frame, rounds=5)
    assert found.columns == ["y"] and found.records[0]["rmse"] == pytest.approx(1, abs=0.15)


def test_split_groups_that_interleave_are_scored_against_their_own_rows():
    frame, _ = regression_data(0, rows=400, holes=20)
    text = "var y, x1, x2\ny ~ x1 + x2\nsplit by g"
    found = emdsl.validate(text, frame.assign(g=np.arange(400) % 2), rounds=4, backend="direct")
    assert found.records[0]["rmse"] == pytest.approx(1 / frame.y.std(), rel=0.2)


@pytest.mark.parametrize("seed", range(20))
def test_only_known_cells_are_hidden_and_about_as_many_as_asked(seed):
    generator = np.random.default_rng(seed)
    missing = generator.random((300, 4)) < generator.choice([0, 0.02, 0.2, 0.5])
    groups = [None, generator.integers(-1, 5, 300), np.arange(300) // 3][seed % 3]
    holes = Holes(missing, ~missing, np.array([True, True, False, True]), groups)
    hidden = choose_hidden(holes, 0.1, generator)
    assert not (hidden & missing).any()
    assert hidden[:, holes.scored].sum() == pytest.approx(0.1 * (~missing)[:, holes.scored].sum(), abs=6)
