"""The timed jobs. Each runs in a process of its own, so that its peak memory is its own (Linux only)."""

from __future__ import annotations

import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from common import joint_model, megabytes, run_r

import emdsl

TWO_WAY = """var jobs, firms
factor area, sector
log(jobs) ~ log(firms) + area + sector
weights firms
sum(jobs) = area_jobs by area
sum(jobs) = sector_jobs by sector
"""
SECONDS_OF_REPEATS = 10


@dataclass
class Measure:
    seconds: float
    peak: float  # megabytes, for the whole process
    added: float  # of those, what the job added to the loaded table and libraries
    cells: np.ndarray  # column by column


def holes_of(filled: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    return filled.T[frame.isna().to_numpy().T]


def em(frame: pd.DataFrame) -> np.ndarray:
    return emdsl.solve(joint_model(frame), frame).cell_table.value


def iterative_imputer(frame: pd.DataFrame) -> np.ndarray:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    return holes_of(IterativeImputer().fit_transform(frame), frame)


def draws(frame: pd.DataFrame) -> np.ndarray:
    found = emdsl.draw(joint_model(frame), frame, 20).values
    return np.array([np.concatenate([values for _, values in own.values()]) for own in found])


def with_totals(frame: pd.DataFrame) -> np.ndarray:
    names = [name for name in frame if name.startswith("x")]
    return emdsl.solve(f"var {', '.join(names)}\nx0 ~ .\nsum(x0) = total by g\n", frame).cell_table.value


def statsmodels_ols(frame: pd.DataFrame) -> np.ndarray:
    import statsmodels.api as sm

    design, y = frame.filter(like="x").to_numpy(copy=True), frame["x0"].to_numpy()
    design[:, 0], known = 1.0, ~np.isnan(y)
    predicted = sm.OLS(y[known], design[known]).fit().get_prediction(design[~known])
    return np.array([predicted.predicted_mean, predicted.se_obs])[0]


def direct(frame: pd.DataFrame) -> np.ndarray:
    return emdsl.solve(joint_model(frame, "ancova"), frame, backend="direct").cell_table.value


def ipopt(frame: pd.DataFrame) -> np.ndarray:
    return emdsl.solve(joint_model(frame, "ancova"), frame, backend="ipopt").cell_table.value


def two_way(frame: pd.DataFrame) -> np.ndarray:
    return emdsl.solve(TWO_WAY, frame).cell_table.value


def measure(job: str, frame: pd.DataFrame, warm_up: pd.DataFrame) -> Measure:
    """`warm_up` is a small table of the same kind, whose untimed run loads the libraries."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job"
        path.write_bytes(pickle.dumps((frame, warm_up)))
        subprocess.run([sys.executable, __file__, job, path], check=True)
        return Measure(*pickle.loads(path.read_bytes()))


def measure_r(package: str, call: str, filled: str, frame: pd.DataFrame, repeats: int) -> Measure:
    """`call` fits the data frame `x`; `filled` is the list of completed tables, from `fit`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        frame.to_numpy().T.tofile(path)
        code = (
            f"suppressMessages(library({package})); set.seed(1); "
            f"x <- as.data.frame(matrix(readBin(given[1], 'double', {frame.size}), {len(frame)})); x[is.na(x)] <- NA; "
            f"seconds <- median(replicate({repeats}, system.time(fit <<- {call})[['elapsed']])); "
            "cat(seconds, grep('VmHWM', readLines('/proc/self/status'), value = TRUE)); "
            f"writeBin(unlist(lapply({filled}, function(own) as.matrix(own)[is.na(x)]), use.names = FALSE), given[1])"
        )
        seconds, _, peak, _ = run_r(code, path).split()[-4:]
        return Measure(
            float(seconds), float(peak) / 1024, np.nan, np.fromfile(path).reshape(-1, frame.isna().sum().sum())
        )


def _run(job: str, path: Path) -> None:
    warnings.simplefilter("ignore")
    with path.open("rb") as file:
        frame, warm_up = pickle.load(file)
    work, times = globals()[job], []
    work(warm_up)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")

    def timed() -> np.ndarray:
        started = time.perf_counter()
        found = work(frame)
        times.append(time.perf_counter() - started)
        return found

    cells, peak = timed(), megabytes("VmHWM")
    while len(times) < 3 or (len(times) < 15 and sum(times) < SECONDS_OF_REPEATS):
        timed()
    path.write_bytes(pickle.dumps((float(np.median(times)), peak, peak - before, cells)))


if __name__ == "__main__":
    _run(sys.argv[1], Path(sys.argv[2]))
