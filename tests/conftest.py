from dataclasses import dataclass

import pytest
from support import SHARED

from emdsl.cli import main


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_needless_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_needless_skip((yield))


def _fail_needless_skip(report):
    """With ../shared present, a skip for want of one of its files means a wrong path, and a test that never runs."""
    if report.skipped and SHARED.exists() and isinstance(report.longrepr, tuple) and "shared" in report.longrepr[2]:
        report.outcome, report.longrepr = "failed", f"../shared is present, yet: {report.longrepr[2]}"
    return report


@dataclass
class Run:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capfd, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder, and catches what C libraries print too."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EMDSL_TRACEBACK", "1")
    monkeypatch.setattr("emdsl.cli.console.FIRST_LINE_SECONDS", 3600)  # or a busy machine adds to standard error

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        return Run(stopped.value.code or 0, *capfd.readouterr())

    return run


@pytest.fixture
def use_fronts(monkeypatch):
    """Once it is called, a few totals are factored as thousands would be."""

    def use():
        monkeypatch.setattr("emdsl.numerics.bordered.FEW_ROWS", 0)
        monkeypatch.setattr("emdsl.numerics.bordered.is_two_way", lambda rows: False)

    return use
