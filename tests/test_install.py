import json

import pytest
from installing import copy_of_checkout, new_environment, shell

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
    result = json.loads(shell("emdsl solve d/hald.emm d/hald.csv --json --report r.html", tmp_path, environment))
    assert result["backend"] == "ipopt" and result["cells"][0]["value"] == pytest.approx(12.8907, abs=1e-3)
    assert list((tmp_path / "environment").glob("lib/*/site-packages/emdsl/py.typed"))
