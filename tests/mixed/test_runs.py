import numpy as np
import pandas as pd
import pytest
from dependent import clusters, panel

import emdsl
from emdsl.commands.runs import Timeline

PANEL = "var y, x\nfactor unit\nmethod em\nseries t by unit\ny ~ x + (1 | unit)"


def timeline(units, periods, columns=1):
    unit, time = np.divmod(np.arange(units * periods), periods)
    return Timeline(np.arange(len(unit) * columns).reshape(-1, columns), unit, time.astype(float))


def test_hidden_runs_have_the_lengths_and_places_of_real_ones():
    missing = np.zeros((40, 20, 2), dtype=bool)
    missing[0, 6:11], missing[1, 17:, 0] = True, True
    missing, line = missing.reshape(-1, 2), timeline(40, 20, 2)
    hidden = line.hide_runs(missing, ~missing, np.array([True, False]), 100, np.random.default_rng(0))
    _, first, length = line.runs(hidden | missing, np.array([True, False])).T
    assert 100 <= hidden[:, 0].sum() < 105 and not (hidden & missing).any()
    assert set(length[first // 20 != 1]) == {3, 5} and ((first + length) % 20 == 0).tolist() == (length != 5).tolist()
    assert hidden[:, 1].sum() == 5 * ((length == 5).sum() - 1)


def test_straight_lines_are_those_of_pandas():
    frame = panel(holes=0.5)
    expected = frame.groupby("unit").y.transform(lambda own: own.interpolate(limit_direction="both"))
    assert timeline(10, 12).straight_lines(frame[["y"]].to_numpy())[:, 0] == pytest.approx(expected.to_numpy())


def test_validate_scores_long_gaps_as_long_gaps():
    frame = panel(units=40, periods=20, holes=0, rho=0.95).sample(frac=1, random_state=0)
    real = frame.unit.isin([f"u{at}" for at in range(15)]) & (frame.t >= 14)
    frame["y"] = frame.y.mask(real)
    actual = np.sqrt(np.mean((emdsl.solve(PANEL, frame).data.y - frame.truth)[real] ** 2)) / frame.y.std()
    scores = emdsl.validate(PANEL, frame, rounds=3, jobs=1).scores.set_index("model").rmse
    assert scores.iloc[0] == pytest.approx(actual, rel=0.25)  # lone holes have 0.4 of this error
    assert scores.iloc[0] < scores["straight line"]


def test_validate_takes_a_wide_table():
    table = panel(units=20, periods=8).pivot(index="unit", columns="t", values="y").add_prefix("y")
    scores = emdsl.validate("var y0 .. y7\nmethod em\nseries y0 .. y7", table, rounds=2, jobs=1).scores
    assert scores.rmse[0] < 0.7 * scores.set_index("model").rmse["column mean"] and scores.cells[0] > 20


def test_validate_hides_whole_groups_of_a_constant():
    frame = clusters(groups=30, holes=0)
    frame["y"] = frame.groupby("school").y.transform("mean").mask(frame.school.isin(["s0", "s1"]))
    model = "var y, x\nfactor school\nmethod em\ny ~ x\nconstant y by school"
    assert pd.Series(emdsl.validate(model, frame, rounds=2, jobs=1).scores.cells).tolist() == [36, 36]


def test_a_run_at_the_end_is_hidden_in_series_that_stop_early_too():
    missing = np.tile(np.arange(20) >= 16, 30)[:, None]
    hidden = timeline(30, 20).hide_runs(missing, ~missing, np.array([True]), 40, np.random.default_rng(0))
    assert hidden.reshape(30, 20).sum(axis=0).tolist() == [0] * 12 + [10] * 4 + [0] * 4
