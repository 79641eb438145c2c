"""The numbers that Griffith prints. docs/methods.md lists those that were recomputed, and why."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import codes, example, fit, nan, shared

import emdsl

CASES = json.loads(Path(__file__).with_name("paper.json").read_text())
BACKENDS = ["auto", "ipopt", "direct"]


def agrees(result, case, backend):
    assert result.backend == (case["auto_backend"] if backend == "auto" else backend)
    cells = {(cell["variable"], cell["row"]): cell for cell in result.to_dict()["cells"]}
    assert set(cells) == {(variable, row) for variable, row, _, _ in case["cells"]}
    for variable, row, value, se in case["cells"]:
        assert cells[variable, row]["value"] == pytest.approx(value, abs=case["value_tolerance"])
        if se is not None:
            assert abs(cells[variable, row]["se"] - se) <= case["se_relative_tolerance"] * se + 1e-6


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_shipped_examples(case, backend):
    agrees(example(case["name"], backend=backend, costs=False), case, backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["latin", "apple", "cholesterol", "efron", "efron_softmax"])
def test_examples_whose_data_cannot_be_shipped(name, backend):
    (case,) = (own for own in json.loads(shared("acceptance/cases.json").read_text()) if own["name"] == name)
    agrees(
        emdsl.solve(shared(f"acceptance/models/{name}.emm"), shared(f"data/{case['data']}"), backend=backend),
        case,
        backend,
    )


@pytest.mark.parametrize("name", [own.name for own in emdsl.examples()])
def test_every_example_fills_all_its_cells(name):
    result = example(name)
    assert result.cell_count > 0
    assert not any(np.isnan(result.table.numeric(variable)).any() for variable in result.source.variables)


def test_hald_fit_statistics():
    free, bounded = example("hald"), example("hald_bounded")
    assert (free.df, bounded.df) == (9, 10)
    assert bounded.rss == pytest.approx(0.50718582, abs=5e-9)
    assert example("hald_totals").rss == pytest.approx(17.78743, abs=5e-6)
    held = bounded.to_dict()["cells"][1]
    assert (held["value"], held["se"], held["lower"]) == (0, 0, 0) and "at_bound" in held["flags"]
    assert held["upper"] > 100


def correlation(result):
    return np.corrcoef(result.data["w1"], result.data["w2"])[0, 1]


@pytest.mark.parametrize("backend", ["auto", "direct"])
def test_murray_leaves_the_saddle(backend):
    result = example("murray", backend=backend)
    assert abs(correlation(result)) == pytest.approx(0.88817, abs=1e-5)
    assert "multiple_optima" in codes(result)


@pytest.mark.parametrize("sign", [1, -1])
def test_start_picks_murrays_sign(sign):
    assert correlation(example("murray", f"start w1[9] = {2 * sign}")) == pytest.approx(sign * 0.88817, abs=1e-5)


def test_trivariate_totals_leave_the_cells_open():
    result = example("trivariate")
    assert "not_unique" in codes(result)
    assert result.cells["se"].is_null().all()
    assert result.cells["value"].to_numpy().reshape(3, 4).sum(axis=1) == pytest.approx([10] * 3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_two_by_two_table_is_filled_without_a_standard_error(backend):
    result = fit("var a, b; twoway a, b", {"a": [1, 4], "b": [3, nan]}, backend=backend)
    (cell,) = result.to_dict()["cells"]
    assert cell["value"] == pytest.approx(6) and cell["se"] is None and result.df == 0
