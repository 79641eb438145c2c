"""A table larger than the Dask workers' memory together, with one worker killed midway."""

from __future__ import annotations

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from common import table, target
from distributed import Client, LocalCluster
from synthetic import correlated, with_holes

import emdsl

FILES, ROWS, WIDTH, GROUPS = 130, 100_000, 20, 1000
WORKERS, MEGABYTES_EACH = 2, 900
OTHERS = " + ".join(f"x{at}" for at in range(3, WIDTH))
NAMES = ", ".join(f"x{at}" for at in range(WIDTH) if at not in (1, 2))
MODELS = {
    "one response, 1,000 totals": f"var {NAMES}\nx0 ~ {OTHERS}\nsum(x0) = total by g\n",
    "`em`, three incomplete columns": f"var x1, x2, {NAMES}\nx0, x1, x2 ~ {OTHERS}\nmethod em\n",
}


def write_table(folder: Path) -> None:
    groups = np.arange(ROWS) % GROUPS
    totals = sum(np.bincount(groups, correlated(ROWS, WIDTH, seed).x0) for seed in range(FILES))
    for seed in range(FILES):
        truth = correlated(ROWS, WIDTH, seed)
        frame = truth.assign(**with_holes(truth[["x0", "x1", "x2"]], 0.05, seed), g=groups, total=totals[groups])
        pl.from_pandas(frame).write_parquet(folder / f"part-{seed}.parquet", compression="uncompressed")


def one_model(name: str, data: Path, output: Path, cluster: LocalCluster) -> list[str]:
    steps = []
    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(WORKERS)
        victim = min(client.run(os.getpid).values())

    def kill_one(label: str, done: int, total: int) -> None:
        steps.append(label)
        if len(steps) == 2 * total + total // 2:  # halfway through the third pass, which every fit makes
            os.kill(victim, 9)

    started = time.perf_counter()
    pieces = emdsl.solve(MODELS[name], data, scheduler=cluster.scheduler_address, partitions=output, progress=kill_one)
    seconds = time.perf_counter() - started
    found, expected = (
        own.sort("variable", "row")["value", "se"].to_numpy()
        for own in (pieces.cells.collect(), emdsl.solve(MODELS[name], data).cells)
    )
    target(
        f"{name}: largest difference from the fit in memory", difference := np.abs(found - expected).max(), most=1e-8
    )
    return [name, f"{pieces.cell_count:,}", f"{seconds:.0f}", f"{difference:.0e}"]


def main() -> None:
    limits = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": f"{MEGABYTES_EACH}MB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", dashboard_address=None, silence_logs=50, **limits) as cluster,
    ):
        (data := Path(folder) / "data").mkdir()
        write_table(data)
        target(
            "the table's size over the workers' memory",
            FILES * ROWS * (WIDTH + 2) * 8 / (WORKERS * MEGABYTES_EACH * 1e6),
            least=1,
        )
        rows = [one_model(name, data, Path(folder) / str(at), cluster) for at, name in enumerate(MODELS)]
    table(["model", "missing cells", "seconds", "largest difference"], rows)
