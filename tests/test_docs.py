"""Runs every code block of the README and the manual. docs/architecture.md gives the conventions."""

import os
import re
import sys
import tomllib
from pathlib import Path

import pytest
from installing import copy_of_checkout, new_environment, shell
from support import MODELS, ROOT

import emdsl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PLUGIN = ROOT / "tests" / "backends" / "plugin"


def blocks(page):
    return re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def words(text):
    return [line.split() for line in text.splitlines() if line.strip() not in ("", "...")]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_code_blocks(page, tmp_path, monkeypatch):
    if "dev.py " in "".join(code for _, _, code in blocks(page)):
        folder = copy_of_checkout(tmp_path / "checkout")
        # One quick file stands for the whole suite, which this test is part of.
        environment = new_environment(folder / ".venv") | {"PYTEST_ADDOPTS": "-n0 tests/numerics"}
    else:
        folder, environment = tmp_path, os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"}
    monkeypatch.chdir(folder)
    output, names = "", {}
    for kind, table, code in blocks(page):
        if kind == "sh":
            for line in code.splitlines():
                output = shell(line, folder, environment, int(line.partition("# exit status ")[2] or 0))
        elif kind == "text":
            assert [line for line in words(code) if not any(line == own[-len(line) :] for own in words(output))] == []
        elif kind == "emm" and table:
            result = emdsl.solve(code, MODELS / table)
            assert result.cell_count and not result.warnings
        elif kind == "emm":
            Path(re.match(r"# (\S+\.emm)\n", code)[1]).write_text(code)
        elif kind == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            assert kind == "toml" and code in (PLUGIN / "pyproject.toml").read_text() and tomllib.loads(code)


def test_the_documented_backend_is_the_one_that_is_tested():
    assert (PLUGIN / "emdsl_slsqp.py").read_text() in (ROOT / "docs" / "backends.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert text.count("```") == 2 * len(blocks(page))
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings]
