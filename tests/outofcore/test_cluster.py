"""On a real cluster of two processes on loopback."""

import os
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from support import MODELS, codes, example, nan
from synthetic import correlated, with_holes

import emdsl
from emdsl.parallel import run_tasks
from emdsl.settings import Clock, Settings

pytestmark = pytest.mark.xdist_group("cluster")
NUMBERS = ["value", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
    ) as own:
        yield own


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    generator, rows = np.random.default_rng(0), 900
    truth = correlated(rows, 3, 0) * [1e6, 1, 1e-3] + [5e7, 0, 0]
    # The first files lack some levels, and every group crosses files.
    truth = truth.assign(
        g=np.minimum(np.arange(rows) // 250, 2),
        h=generator.choice(list("pqrstuvw"), rows),
        k=np.arange(rows) % 3,
        w=generator.uniform(1, 3, rows),
    )
    truth = truth.assign(z=truth.x1 + generator.standard_normal(rows), code=[f"{n:04}" for n in range(rows)])
    truth = truth.assign(
        **{f"by_{by}": truth.groupby(by).x0.transform("sum") for by in "hk"}, exact=3 + 2 * truth.z + 1e-6 * truth.x1
    )
    holes = with_holes(truth[["x0", "x1", "x2", "exact"]], 0.15, 0)
    path = tmp_path_factory.mktemp("parts")
    for index, start in enumerate(range(0, rows, 300)):
        pl.from_pandas(truth.assign(**holes)[start : start + 300]).write_parquet(path / f"part.{index * 5}.parquet")
    return path


def both(text, folder, cluster, output, **options):
    text = text.replace("; ", "\n") + "\n"
    return emdsl.solve(text, folder), emdsl.solve(
        text, folder, scheduler=cluster.scheduler_address, partitions=output, **options
    )


def assert_equal(whole, pieces):
    expected, found = (own.sort("variable", "row") for own in (whole.cells, pieces.cells.collect()))
    assert expected["row", "variable", "flags"].equals(found["row", "variable", "flags"])
    sizes = expected.select(pl.col("value").abs().max().over("variable")).to_numpy()
    np.testing.assert_allclose(
        found[NUMBERS].to_numpy() / sizes, expected[NUMBERS].to_numpy() / sizes, atol=1e-8, rtol=0
    )
    pd.testing.assert_frame_equal(pieces.data.collect().to_pandas(), whole.data.to_pandas(), rtol=1e-7, atol=1e-12)
    pd.testing.assert_frame_equal(pieces.coefficients.to_pandas(), whole.coefficients.to_pandas(), rtol=1e-6, atol=0)
    assert (pieces.df, pieces.rss, pieces.cell_count) == (
        whole.df,
        pytest.approx(whole.rss, rel=1e-8),
        whole.cell_count,
    )
    assert pieces.log_likelihood == (whole.log_likelihood and pytest.approx(whole.log_likelihood, rel=1e-10))


@pytest.mark.parametrize(
    "text",
    [
        "var x0, z; factor g, h; x0 ~ z * g + h",
        "var x0, z; factor g; weights w; x0 ~ z + g; sum(x0) = by_h by h; sum(x0) = by_k by k",
        "var x0, x2, z; log(x0) ~ z where k >= 0; x2 ~ 0 + z",
        "var x0, z; x0 ~ z; method em; weights w; sum(missing w * x0) = 1.4e10",
        "var exact, z; exact ~ z",
        "var x0, x1, x2, z; factor g; x0, x1, x2 ~ z + g; method em; weights w",
        "var x0, x1; x0, x1 ~ 1; method em; sum(x0) = by_h by h; sum(x0) = by_k by k",
    ],
)
def test_the_result_equals_the_one_in_memory(text, folder, cluster, tmp_path):
    whole, pieces = both(text, folder, cluster, tmp_path / "out")
    assert_equal(whole, pieces)
    assert f"Imputed {whole.cell_count} cells in 900 rows" in pieces.summary()
    new = whole.source.table.to_native().head(60)
    np.testing.assert_allclose(*(emdsl.apply(own, new).cells[NUMBERS] for own in (pieces, whole)), rtol=1e-6)


def test_a_worker_that_is_stopped_midway_loses_nothing(folder, cluster, tmp_path):
    steps = []
    with Client(cluster, set_as_default=False) as client:
        victim = min(client.run(os.getpid).values())

    def stop_one(label, done, total):
        steps.append(label)
        if len(steps) == 7:
            os.kill(victim, 9)

    assert_equal(
        *both("var x0, x1, x2; x0, x1, x2 ~ 1; method em", folder, cluster, tmp_path / "out", progress=stop_one)
    )
    assert len(steps) > 10


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("var x0, x1; x0, x1 ~ 1", "line 2.*no sufficient statistics"),
        ("var x0; x0 ~ 1; x0 >= 0", "line 3.*only constraints of the form"),
        ("var x0; log(x0) ~ 1; sum(x0) = by_h by h", "line 3.*not linear"),
        ("var x0; x0 ~ 1; integer x0", "line 3.*rounding"),
        ("var x0; x0 ~ 1; split by g", "line 3.*split by"),
        ("var x0, x1; twoway x0, x1", "line 2.*twoway"),
        ("var x0, x1; x0 ~ 1; x1 ~ 1; sum(x0 + x1) = 5", "line 4.*links several equations"),
        ("var x0; x0 ~ 1; sum(x0) = g", "total varies|varies within"),
        ("var x0; x0 ~ 1; sum(x0) = by_h by h; sum(x0) = 7", "constraints conflict"),
        ("var x1; log(x1) ~ 1", r"(?s)in .*part\.0\.parquet.*row \d+: x1 is -"),
    ],
)
def test_a_model_that_cannot_run_this_way_is_told_why(text, said, folder, cluster, tmp_path):
    with pytest.raises(emdsl.EmdslError, match=said):
        emdsl.solve(text.replace("; ", "\n"), folder, scheduler=cluster.scheduler_address, partitions=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_deduced_and_undetermined_cells_are_flagged(cluster, tmp_path):
    (tmp_path / "in").mkdir()
    frame = pl.DataFrame(
        {"g": list("aabbaabc"), "y": [1.0, 2, 4, nan, nan, 3, 6, nan], "t": [nan, nan, 15, nan, nan, nan, nan, nan]}
    )
    frame[:4].write_parquet(tmp_path / "in/0.parquet")
    frame[4:].write_parquet(tmp_path / "in/1.parquet")
    whole, pieces = both("var y; factor g; y ~ g; sum(y) = t by g", tmp_path / "in", cluster, tmp_path / "out")
    assert pieces.cells.collect()["flags"].to_list()[:2] == ["deduced", ""] and codes(pieces) == ["not_unique"]
    np.testing.assert_allclose(pieces.cells.collect()["se"], whole.cells["se"])


def test_groups_replicates_and_draws_use_the_same_switch(cluster):
    runs = [
        lambda **own: emdsl.solve(
            "var wages\nsplit by region\nwages ~ 1", MODELS / "firms.csv", backend="direct", **own
        ).to_dict(),
        lambda **own: example("fitness", method="em", se="bootstrap", replicates=8, **own).to_dict(),
        lambda **own: emdsl.draw(MODELS / "firms.emm", MODELS / "firms.csv", 3, **own).data.rows(),
    ]
    for run in runs:
        assert run(scheduler=cluster.scheduler_address) == run(jobs=1)


def test_the_command_line_starts_a_local_cluster(cli, folder, tmp_path):
    (tmp_path / "m.emm").write_text("var x0, z\nx0 ~ z\nsum(x0) = by_k by k\n")
    run = cli("solve", "m.emm", folder, "--scheduler", "local", "-o", "filled", "--save", "fit.json")
    assert (run.status, run.err) == (0, "")
    filled = pd.read_parquet("filled")
    np.testing.assert_allclose(filled.groupby("k").x0.transform("sum"), filled.by_k, rtol=1e-12)
    assert "is taken" in cli("solve", "m.emm", folder, "--scheduler", "local", "-o", "filled").err


def test_a_tasks_own_timeout_is_an_error_and_the_time_limit_ends_the_wait(cluster):
    def times_out(item):
        raise TimeoutError("the store did not answer")

    settings = Settings(scheduler=cluster.scheduler_address)
    with pytest.raises(emdsl.EstimationError, match="timed out by itself.*the store did not answer"):
        run_tasks(times_out, [1, 2], settings, "Testing")
    with pytest.raises(emdsl.TimeLimitError):
        run_tasks(time.sleep, [1.5, 1.5], replace(settings, clock=Clock(0.5)), "Testing")
