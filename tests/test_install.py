import json
import platform
import runpy
import shutil
import subprocess
import sys

import pytest
from installing import copy_of_checkout, new_environment, shell
from packaging.requirements import Requirement
from support import MODELS, ROOT, example

GIT = "git init -q && git add -A && git -c user.name=test -c user.email=test@example.invalid commit -qm test"


@pytest.mark.parametrize(
    "install",
    ["python -m build --wheel --no-isolation && pip install dist/*.whl", f'{GIT} && pip install "git+file://$PWD"'],
    ids=["wheel", "git"],
)
def test_an_installed_copy_works_outside_the_checkout(install, tmp_path):
    environment = new_environment(tmp_path / "environment")
    shell(f"{install} && rm -rf ./*", copy_of_checkout(tmp_path / "source"), environment)
    shell("emdsl examples hald --to d", tmp_path, environment)
    result = json.loads(
        shell("emdsl solve d/hald.emm d/hald.csv --json --report r.html 2>warnings.txt", tmp_path, environment)
    )
    assert result["backend"] == "ipopt" and result["cells"][0]["value"] == pytest.approx(12.8907, abs=1e-3)
    assert list((tmp_path / "environment").glob("lib/*/site-packages/emdsl/py.typed"))
    shell("emdsl examples fitness --to d && emdsl solve d/fitness.csv -o filled.csv", tmp_path, environment)
    assert ",," not in (tmp_path / "filled.csv").read_text()


def installed_on(monkeypatch, libc, **markers):
    """The names of the packages that pip would install there."""
    monkeypatch.setattr(sys, "platform", markers["sys_platform"])
    monkeypatch.setattr(platform, "libc_ver", lambda: libc)
    needs = map(Requirement, runpy.run_path(str(ROOT / "setup.py"))["dependencies"]())
    return {need.name for need in needs if need.marker is None or need.marker.evaluate(markers)}


@pytest.mark.parametrize(
    ("system", "machine", "python", "libc", "optimisers"),
    [
        ("linux", "x86_64", "3.13", ("glibc", "2.36"), {"cvxpy", "cyipopt-wheels"}),
        ("linux", "aarch64", "3.11", ("glibc", "2.28"), {"cvxpy", "cyipopt-wheels"}),
        ("darwin", "arm64", "3.12", ("", ""), {"cvxpy", "cyipopt-wheels"}),
        ("win32", "AMD64", "3.12", ("", ""), {"cvxpy", "cyipopt-wheels"}),
        ("linux", "x86_64", "3.14", ("glibc", "2.36"), {"cvxpy"}),
        ("darwin", "x86_64", "3.12", ("", ""), {"cvxpy"}),
        ("linux", "x86_64", "3.12", ("", ""), set()),
        ("linux", "x86_64", "3.14", ("musl", "1"), set()),
    ],
)
def test_an_optimiser_is_required_only_where_it_has_a_wheel(system, machine, python, libc, optimisers, monkeypatch):
    names = installed_on(monkeypatch, libc, sys_platform=system, platform_machine=machine, python_version=python)
    assert {name for name in names if name.startswith(("cvxpy", "cyipopt"))} == optimisers and "highspy" in names


@pytest.mark.parametrize(("name", "module", "backend"), [("hald", "cyipopt", "ipopt"), ("cotton", "cvxpy", "cvxpy")])
def test_direct_stands_in_for_an_absent_optimiser(name, module, backend, monkeypatch, cli):
    expected = example(name)
    monkeypatch.setitem(sys.modules, module, None)
    result = example(name)
    assert (expected.backend, result.backend) == (backend, "direct")
    assert f"{module} is not installed" in result.parts[0].reason
    assert list(result.cells["value"]) == pytest.approx(list(expected.cells["value"]), abs=1e-6)
    refused = cli("solve", MODELS / f"{name}.emm", MODELS / f"{name}.csv", "--backend", backend)
    assert refused.status == 2 and f"pip install {module}" in refused.err
    assert f"pip install {module}" in cli("backends").out


@pytest.mark.parametrize(("present", "outcome"), [(True, "1 failed, 1 skipped"), (False, "2 skipped")])
def test_a_skip_for_want_of_shared_data_fails_when_that_folder_is_there(present, outcome, tmp_path):
    tests = tmp_path / "checkout" / "tests"
    tests.mkdir(parents=True)
    shutil.copy(ROOT / "tests" / "conftest.py", tests)
    (tests / "support.py").write_text(f"from pathlib import Path\nSHARED = Path({str(tmp_path / 'data')!r})\n")
    (tests / "test_it.py").write_text(
        "import pytest\n"
        "def test_data(): pytest.skip('../shared/data/typo.csv is absent')\n"
        "def test_other(): pytest.skip('needs Windows')\n"
    )
    if present:
        (tmp_path / "data").mkdir()
    run = subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tests, capture_output=True, text=True)
    assert outcome in run.stdout
