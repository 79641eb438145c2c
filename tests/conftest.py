from dataclasses import dataclass

import pytest

from emdsl.cli import main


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

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        return Run(stopped.value.code or 0, *capfd.readouterr())

    return run
