import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import MODELS, example, fit, joint_model, nan
from synthetic import correlated, two_way, with_holes

import emdsl
from emdsl.ir.problem import Solution
from emdsl_backends.direct import DirectBackend

BACKENDS = ["cvxpy", "ipopt", "direct"]


def convex_problem(seed, large=1.0, small=1.0):
    generator = np.random.default_rng(seed)
    x, z = generator.standard_normal((2, 50))
    y = np.maximum(1 + x - z + generator.standard_normal(50), 0)
    frame = pd.DataFrame(
        {"x": small * (x + 3), "z": large * (z + 5), "y": large * y, "g": generator.integers(3, size=50)}
    )
    frame["total"] = frame.groupby("g").y.transform("sum")
    frame["cap"] = frame.y + large * generator.uniform(0, 1, 50)
    frame["y"] = frame.y.mask(generator.random(50) < 0.4)
    return frame


CONVEX = "var y, x, z; y ~ x + z; 0 <= y <= cap; sum(y) = total by g"


@pytest.mark.parametrize(("large", "small"), [(1, 1), (1e9, 1e-3), (1e-3, 1e9)])
@pytest.mark.parametrize("seed", range(6))
def test_backends_agree_on_convex_problems(seed, large, small):
    first, *others = (fit(CONVEX, convex_problem(seed, large, small), backend=backend) for backend in BACKENDS)
    assert first.cells["flags"].str.contains("at_bound").any()
    for other in others:
        np.testing.assert_allclose(
            other.cells[["value", "se"]] / large, first.cells[["value", "se"]] / large, atol=1e-6, rtol=0
        )
        assert other.df == first.df


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_optimiser_reaches_the_minimum_before_any_polish(backend):
    from emdsl.backend import load_backend
    from emdsl.commands.inputs import as_data, as_model
    from emdsl.compile.lower import lower
    from emdsl.pipeline.plan import make_plans

    frame = convex_problem(0)
    lowered = lower(make_plans(as_data(as_model(CONVEX.replace("; ", "\n")), frame))[0].parts[0])
    found = lowered.scale.to_data(load_backend(backend).solve(lowered.problem).x)
    holes, design = frame.y.isna().to_numpy(), np.column_stack([np.ones(50), frame.x, frame.z])
    groups, left = np.eye(3)[frame.g].T, (frame.groupby("g").total.first() - frame.groupby("g").y.sum()).to_numpy()
    peer = optimize.minimize(
        lambda cells: np.linalg.lstsq(design, frame.y.fillna(pd.Series(cells, np.flatnonzero(holes))))[1][0],
        frame.cap[holes] / 2,
        bounds=optimize.Bounds(0, frame.cap[holes]),
        constraints=optimize.LinearConstraint(groups[:, holes], left, left),
        method="SLSQP",
        jac="3-point",
        options={"ftol": 1e-14},
    )
    np.testing.assert_allclose(found, peer.x, atol=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_softmax_keeps_cells_from_going_negative(backend):
    frame = {"x": [1, 2, 3, 4, 5, -6, 6, 8], "y": [1.1, 1.9, 3.2, 3.9, 5.1, nan, nan, nan]}
    assert fit("var x, y; y ~ x; sum(missing y) = 9", frame).cells.value.min() < -4
    result = fit("var x, y; y ~ x; softmax(missing y) = 9", frame, backend=backend)
    bounded = fit("var x, y; y ~ x; y >= 0; sum(missing y) = 9", frame)
    assert result.cells.value[0] == 0 and result.cells.value.sum() == pytest.approx(9)
    np.testing.assert_allclose(result.cells.value, bounded.cells.value, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "extra", "said"),
    [
        ("hald", "", "line 7: the predictor `x2` has missing cells"),
        ("bivariate", "w2[9] * w2[10] <= 100\n", "line 7: it is not linear"),
    ],
)
def test_cvxpy_names_the_line_that_makes_a_model_nonlinear(name, extra, said):
    with pytest.raises(emdsl.UsageError, match=said):
        example(name, extra, backend="cvxpy")


def test_direct_agrees_with_ipopt_on_larger_nonlinear_problems():
    normal = with_holes(correlated(400, 5, 0), 0.15, 0)
    table = two_way(30, 8, 0)
    table["jobs"] = table.jobs.mask(np.random.default_rng(0).random(len(table)) < 0.3)
    totals = "var jobs, firms; factor area, sector; log(jobs) ~ log(firms) + area + sector"
    totals += "; sum(jobs) = area_jobs by area; sum(jobs) = sector_jobs by sector"
    for text, frame in ((joint_model(normal, "ancova") + "; x0 >= -3", normal), (totals, table)):
        direct, ipopt = (fit(text, frame, backend=backend).cells[["value", "se"]] for backend in ("direct", "ipopt"))
        np.testing.assert_allclose(direct, ipopt, rtol=1e-6, atol=1e-6)


def test_auto_takes_direct_for_a_large_problem_with_binding_bounds_and_says_why():
    frame = correlated(6000, 3, 0)
    frame.loc[::5, "x0"] = nan
    text = "var x0, x1, x2\nx0 ~ x1 + x2\nx0 >= -2.5\n"
    result = emdsl.solve(text, frame)
    assert result.backend == "direct" and result.cells["flags"].str.contains("at_bound").any()
    np.testing.assert_allclose(result.cells.value, emdsl.solve(text, frame, backend="cvxpy").cells.value, atol=1e-6)
    assert "1,203 unknowns" in emdsl.explain(text, frame).parts[0]["reason"]


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (lambda problem: Solution("solved", problem.start + 50), "not a minimum"),
        (lambda problem: Solution("solved", problem.start * nan), "gave no estimate"),
        (lambda problem: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_backend_is_not_taken_at_its_word(monkeypatch, answer, said):
    monkeypatch.setattr(DirectBackend, "solve", lambda self, problem, time_limit: answer(problem))
    with pytest.raises(emdsl.EstimationError, match=said):
        example("bivariate", backend="direct")


def test_a_point_that_breaks_a_constraint_is_refused(monkeypatch):
    monkeypatch.setattr(DirectBackend, "solve", lambda self, problem, time_limit: Solution("solved", problem.start))
    with pytest.raises(emdsl.EstimationError, match="breaks the constraints"):
        example("corollary2", backend="direct")


def test_a_backend_in_another_package_is_found_listed_and_used(tmp_path):
    import shutil

    source = shutil.copytree(Path(__file__).with_name("plugin"), tmp_path / "source")
    install = [
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        source,
    ]
    subprocess.run([sys.executable, "-m", *install], check=True)

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        return subprocess.run(
            [sys.executable, "-m", "emdsl", *arguments], env=environment, capture_output=True, text=True, check=True
        ).stdout

    assert "slsqp (from emdsl-slsqp): convex and nonlinear" in run("backends")
    result = json.loads(
        run("solve", MODELS / "bivariate_mean.emm", MODELS / "bivariate.csv", "--backend", "slsqp", "--json")
    )
    assert result["backend"] == "slsqp"
    assert [cell["value"] for cell in result["cells"]] == pytest.approx([13.8623, 15.8877], abs=1e-4)
