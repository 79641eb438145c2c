"""Long work ends when it is told to, says why it ended, and shows that it is alive."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import example, fit, nan

import emdsl
from emdsl.cli import console
from emdsl.errors import TimeLimitError
from emdsl.numerics.raking import Polytope
from emdsl.parallel import run_tasks
from emdsl.programmes import solve_programme
from emdsl.settings import Clock, Settings
from emdsl.waiting import a_solver_is_still_running, interruptible

posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")
SECONDS_TO_STOP = 2.0


def market_split():
    """Five equations in fifty zeros and ones, which branch and bound needs hours for. Synthetic."""
    generator = np.random.default_rng(0)
    table = {f"w{at}": generator.integers(100, size=50) for at in range(5)}
    table |= {f"t{at}": table[f"w{at}"].sum() // 2 for at in range(5)}
    rules = "".join(f"sum(w{at} * y) = t{at}\n" for at in range(5))
    frame = pd.DataFrame(table | {"y": [0, 1, 0, *[nan] * 47], "q": [nan, *[0] * 49]})
    return f"var y, q\ny ~ 1\n0 <= y <= 1\n{rules}integer y\n", frame


def region(matrix, row_lower, row_upper, lower, upper):
    ends = (np.array(end, dtype=float) for end in (row_lower, row_upper, lower, upper))
    return Polytope(sparse.csr_array(np.array(matrix, dtype=float)), *ends)


@pytest.mark.parametrize("seed", range(10))
def test_a_whole_number_programme_agrees_with_trying_every_point(seed):
    generator = np.random.default_rng(seed)
    matrix, cost, least = generator.integers(-4, 5, (3, 4)), generator.normal(size=4), generator.integers(-6, 6, 3)
    points = np.array(list(itertools.product(range(4), repeat=4)))
    points = points[((points @ matrix.T >= least) & (points @ matrix.T <= least + 2)).all(axis=1)]
    found = solve_programme(cost, region(matrix, least, least + 2, [0] * 4, [3] * 4), Clock(), integer=np.ones(4, bool))
    assert found.status == ("optimal" if len(points) else "infeasible")
    assert found.x is None or found.x.tolist() == points[np.argmin(points @ cost)].tolist()


@pytest.mark.parametrize("integer", [None, np.array([True, False])])
def test_each_way_that_a_programme_ends(integer):
    def solve(cost, most):
        own = region([[1, 2]], [3], [most], [0, 0], [np.inf] * 2)
        return solve_programme(np.array(cost, dtype=float), own, Clock(), integer=integer)

    assert solve([1, 1], 9).x.tolist() == [0, 1.5]
    assert (solve([-1, 0], np.inf).status, solve([1, 1], 2).status) == ("unbounded", "infeasible")


def test_rounding_obeys_the_time_limit():
    text, frame = market_split()
    started = time.monotonic()
    with pytest.raises(emdsl.TimeLimitError, match="time limit of 1.5 s"):
        emdsl.solve(text + "q ~ 1", frame, backend="direct", time_limit=1.5)
    assert time.monotonic() - started < 1.5 + SECONDS_TO_STOP


def test_a_plain_conflict_is_named_beside_a_hard_line():
    from emdsl.commands.inputs import as_data, as_model
    from emdsl.compile.bind import bind
    from emdsl.presolve.conflicts import explain_whole_numbers

    text, frame = market_split()
    data = as_data(as_model(text + "sum(q) = 7.5\ninteger q"), frame)
    assert explain_whole_numbers(bind(data)[0], data, Clock(20)).lines == (10, 11)


def test_a_diagnosis_that_runs_out_of_time_still_reports_the_conflict():
    from emdsl.commands.inputs import as_data, as_model
    from emdsl.compile.bind import bind
    from emdsl.presolve.conflicts import explain

    data = as_data(as_model("var y\ny >= 5\ny <= 4\ny <= 9"), {"y": [nan]})
    assert explain(bind(data)[0], data).lines == (2, 3)
    error = explain(bind(data)[0], data, clock=Clock(1, started=0))
    assert error.lines == (2, 3, 4) and "time limit passed during the diagnosis" in str(error)


@posix
def test_ctrl_c_stops_highs(tmp_path):
    text, frame = market_split()
    (tmp_path / "model.emm").write_text(text + "q ~ 1")
    frame.to_csv(tmp_path / "data.csv", index=False)
    script = (
        "import highspy, signal; from emdsl.cli import main; run = highspy.Highs.run\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def announced(self): print(self.getLp().integrality_ and 'searching', flush=True); return run(self)\n"
        "highspy.Highs.run = announced; main()"
    )
    command = [sys.executable, "-c", script, "solve", "model.emm", "data.csv", "--backend", "direct", "-o", "out.csv"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "searching\n" in process.stdout
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(SECONDS_TO_STOP) == 130
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read() and not (tmp_path / "out.csv").exists()


def test_a_call_that_ignores_the_limit_is_left_behind():
    release = threading.Event()
    with pytest.raises(emdsl.TimeLimitError):
        interruptible(lambda: release.wait(30), Clock(0.1), stop=lambda: None)
    assert a_solver_is_still_running()
    release.set()


@pytest.mark.parametrize(
    ("backend", "step"), [("ipopt", "emdsl_backends.ipopt.model.build_model"), ("cvxpy", "cvxpy.Problem.solve")]
)
def test_a_backend_is_stopped_while_it_builds_its_model(backend, step, monkeypatch):
    stopped = threading.Event()

    def slow(*arguments, **options):
        try:
            for _ in range(1000):
                time.sleep(0.01)
        finally:
            stopped.set()

    example("cotton", backend=backend)
    monkeypatch.setattr(step, slow)
    with pytest.raises(emdsl.TimeLimitError):
        example("cotton", backend=backend, time_limit=1)
    assert stopped.wait(SECONDS_TO_STOP)


def test_a_worker_that_dies_gives_a_clear_error():
    with pytest.raises(emdsl.EstimationError, match="a worker process died .* try --jobs 1"):
        run_tasks(os._exit, [1, 1], Settings(jobs=2), "Testing")


def test_long_work_writes_lines_to_a_log_and_short_work_none(monkeypatch, capsys):
    with console.progress_bar() as progress:
        fit("var y; y ~ 1", {"y": [1, 2, nan]}, progress=progress)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(console, "FIRST_LINE_SECONDS", 0.01)
    with console.progress_bar() as progress:
        progress("Drawing", 3, 20)
        time.sleep(0.4)
    said = capsys.readouterr()
    assert said.out == "" and said.err.endswith(" s: Drawing, 3 of 20\n") and said.err.startswith("still working after")


def test_a_call_that_drops_the_first_request_to_end_still_ends():
    ended, give_up = threading.Event(), time.monotonic() + 60

    def spin():
        while time.monotonic() < give_up:
            time.sleep(0.001)

    def call():
        try:
            with contextlib.suppress(SystemExit):
                spin()
            spin()
        finally:
            ended.set()

    with pytest.raises(TimeLimitError):
        interruptible(call, Clock(0.2))
    assert ended.wait(20)
