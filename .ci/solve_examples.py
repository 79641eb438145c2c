"""Run every example, and each extra once, through the command line. Writes its files in the working directory."""

import contextlib
import io
import json
import math
import re
from importlib.metadata import requires, version
from pathlib import Path

import emdsl
from emdsl.cli import main


def run(*arguments: object) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()) as errors:
        try:
            main(list(map(str, arguments)))
        except SystemExit as stop:
            assert not stop.code, f"emdsl {arguments} ended with status {stop.code}:\n{errors.getvalue()}"
    return output.getvalue()


def filled(model: Path, data: Path | str, *options: object) -> list[float]:
    return [cell["value"] for cell in json.loads(run("solve", model, data, "--json", "--no-costs", *options))["cells"]]


def check() -> None:
    import polars

    from emdsl.sklearn import Imputer

    for name, bound in re.findall(r"^([\w-]+)>=(\d+\.\d+)[.\d]*$", "\n".join(requires("emdsl") or ()), re.MULTILINE):
        assert f"{version(name)}.".startswith(f"{bound}."), f"{name} {version(name)} is not its lower bound, {bound}"
    assert "--time-limit" in run("solve", "--help")
    for example in emdsl.examples():
        values, direct = (filled(example.model, example.data, "--backend", name) for name in ("auto", "direct"))
        agree = all(a == b or math.isclose(a, b, abs_tol=1e-3) for a, b in zip(values, direct, strict=True))
        assert values and (agree or example.name == "murray"), example.name  # murray has two equally good optima

    (hald,) = emdsl.examples("hald")
    assert math.isclose(filled(hald.model, hald.data, "--report", "report.html")[0], 12.8907, abs_tol=1e-3)
    for name in ("filled.parquet", "filled.xlsx"):
        run("solve", hald.model, hald.data, "-o", name)
        assert not filled(hald.model, name)
    run("draw", hald.model, hald.data, "-m", 2, "--method", "em", "-o", "draws.csv")
    assert math.isclose(Imputer().fit_transform([[1, 2], [2, 4.1], [3, 5.9], [4, 8], [2.5, math.nan]])[4, 1], 5)

    (cotton,) = emdsl.examples("cotton")
    Path("pieces").mkdir()
    polars.read_csv(cotton.data).write_parquet("pieces/0.parquet")
    run("solve", cotton.model, "pieces", "--scheduler", "local", "--jobs", 1, "-o", "filled-pieces")
    print(f"{len(emdsl.examples())} examples solved at the lowest bounds")


if __name__ == "__main__":
    check()
