import io
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import MODELS

import emdsl

HALD = (MODELS / "hald_bounded.emm", MODELS / "hald.csv")
DELIVERY = (MODELS / "delivery.emm", MODELS / "delivery.csv")


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_has_the_contracts_keys_at_full_precision(cli):
    run = cli("solve", *HALD, "--json")
    result = strict_json(run.out)
    assert (run.status, run.err) == (0, "")
    assert (result["schema"], result["method"], result["backend"], result["df"]) == (1, "ancova", "ipopt", 10)
    assert set(result["cells"][0]) == {"row", "variable", "value", "se", "lower", "upper", "flags"}
    assert set(result["coefficients"][0]) >= {"response", "term", "estimate", "se"}
    assert (
        result["constraints"][0].items()
        >= {"line": 8, "text": "x1, x2, x4 >= 0", "violation": 0.0, "active": True}.items()
    )
    assert result == emdsl.solve(*HALD).to_dict()


@pytest.mark.parametrize("name", [own.name for own in emdsl.examples()])
def test_a_summary_fits_a_screen_and_holds_no_chatter(cli, name):
    (own,) = emdsl.examples(name, to=".")
    run = cli("solve", own.model, own.data)
    lines = run.out.splitlines()
    assert run.status == 0 and len(lines) <= 40 and max(map(len, lines)) <= 100
    assert lines[0].startswith("Imputed ") and all(line.startswith("warning [") for line in run.err.splitlines())
    assert strict_json(cli("solve", own.model, own.data, "--json").out)["cells"]


def test_output_files(cli):
    assert cli("solve", *DELIVERY, "-o", "out.csv", "--cells", "cells.csv", "--level", "0.9").status == 0
    original, written = DELIVERY[1].read_text().splitlines(), Path("out.csv").read_text().splitlines()
    assert written[:-1] == original[:-1]
    (cell,) = pd.read_csv("cells.csv").itertuples()
    assert (cell.row, cell.variable, cell.value) == (26, "time", pytest.approx(19.22432, abs=1e-5))
    assert cell.upper == pytest.approx(19.22432 + 1.717144 * 3.34628, abs=1e-4)


def test_pipes(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(DELIVERY[1].read_bytes())))
    run = cli("solve", DELIVERY[0], "-", "-o", "-")
    assert pd.read_csv(io.StringIO(run.out)).time.notna().all() and run.err.startswith("Imputed 1 cell")


def test_set_overrides_a_param(cli):
    result = strict_json(
        cli("solve", MODELS / "corollary2.emm", MODELS / "bivariate.csv", "--set", "T=40", "--json").out
    )
    assert [cell["value"] for cell in result["cells"]] == pytest.approx([20, 20])


@pytest.mark.parametrize(
    ("extra", "options", "status", "said"),
    [
        ("time >= 5\ntime <= 4", [], 3, "the constraints conflict"),
        ("time <= 50", ["--strict"], 5, "[observed_violation]"),
        ("", ["--time-limit", "1e-9"], 4, "time limit"),
        ("time ~~ 1", [], 2, "m.emm:7:"),
        ("", ["--set", "T=1"], 2, "no param `T`"),
        ("param T = 1", ["--set", "T=abc"], 2, "finite number"),
        ("", ["--set", "T"], 2, "NAME=VALUE"),
        ("", ["--level", "95"], 2, "between 0 and 1"),
        ("", ["--backend", "gurobi"], 2, "choose from auto, cvxpy, direct, ipopt"),
        ("", ["--method", "mice"], 2, "one of ancova, em, mixture"),
        ("", ["--se", "jackknife"], 2, "hessian, bootstrap, bayes"),
        ("", ["--trace"], 2, "method em"),
        ("", ["--jobs", "0"], 2, "at least 1"),
        ("", ["--report", "nowhere/r.html"], 2, "nowhere"),
        ("", ["--report", "-", "--json"], 2, "only one of"),
        ("", ["--report", "out.csv"], 2, "out.csv"),
        ("", ["--sheet", "x"], 2, "Excel"),
        ("", ["--no-such-flag"], 2, "No such option"),
    ],
)
def test_a_run_that_fails_says_why_and_writes_nothing(cli, tmp_path, extra, options, status, said):
    Path("m.emm").write_text(DELIVERY[0].read_text() + extra)
    run = cli("solve", "m.emm", DELIVERY[1], "-o", "out.csv", "--cells", "cells.csv", "--save", "fit.json", *options)
    assert (run.status, run.out) == (status, "") and said in run.err
    assert [path.name for path in tmp_path.iterdir()] == ["m.emm"]


def test_the_input_is_overwritten_only_with_force(cli):
    cli("examples", "delivery", "--to", ".")
    assert "--force" in cli("solve", "delivery.emm", "delivery.csv", "-o", "delivery.csv").err
    assert Path("delivery.csv").read_bytes() == DELIVERY[1].read_bytes()
    assert cli("solve", "delivery.emm", "delivery.csv", "-o", "delivery.csv", "--force").status == 0
    assert "differs from the example" in cli("examples", "delivery", "--to", ".").err


def test_users_text_stays_text_in_the_terminal(cli):
    Path("t.csv").write_text('id,y\n[bold]a,1\nb,3\n"\x1b[2J[red]c",\n"\x1b[31m",-1\n')
    Path("m.emm").write_text("label id\nvar y\ny ~ 1\ny >= 0\n")
    run = cli("solve", "m.emm", "t.csv")
    assert "[red]c" in run.out and "observed_violation" in run.err and "\x1b" not in run.out + run.err


def test_check_finds_what_needs_no_fit(cli):
    assert cli("check", *HALD).status == 0
    Path("m.emm").write_text(DELIVERY[0].read_text() + "sum(time) = 0\ntime >= 0\n")
    assert (cli("check", "m.emm").status, cli("check", "m.emm", DELIVERY[1]).status) == (0, 3)
    assert "no column `cases`" in cli("check", "m.emm", HALD[1]).err


def test_explain(cli):
    said = cli("explain", *HALD).out
    assert "15 cells (15 bounded) and 15 coefficients" in said and "class: nonlinear" in said
    assert "backend: ipopt, because the problem is nonlinear and small" in said
    assert strict_json(cli("explain", *DELIVERY, "--json").out)["parts"][0]["backend"] == "cvxpy"


def test_listings(cli):
    assert cli("--version").out == f"emdsl {emdsl.__version__}\n"
    assert all(name in cli("backends").out for name in ("cvxpy", "ipopt", "direct"))
    assert "hald_bounded" in cli("examples").out and "x1, x2, x4 ~ x3 + x5" in cli("examples", "hald").out
    assert "did you mean hald" in cli("examples", "hold").err


@pytest.mark.parametrize("arguments", [["--help"], ["solve", "--help"], ["check", str(HALD[0])]])
def test_help_and_check_load_no_numerical_library(arguments):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "emdsl", *arguments], capture_output=True, text=True, check=True
    )
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in run.stderr.splitlines()}
    assert "emdsl" in loaded and not loaded & {"numpy", "scipy", "polars", "pandas", "cvxpy", "pyomo"}


def test_a_missing_extra_gives_the_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    assert 'pip install "emdsl[report]"' in cli("solve", *DELIVERY, "--report", "r.html").err


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    from emdsl.cli import console

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(console, "QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    with console.progress_bar() as progress:
        emdsl.draw(*DELIVERY, 3, progress=progress)
    assert "Drawing" in terminal.getvalue()
