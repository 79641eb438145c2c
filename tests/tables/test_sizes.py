"""Tables that are too large are refused before memory or time is spent on them."""

import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pytest

from emdsl.errors import DataError
from emdsl.tables import open_table, sizes

# The caps are on memory in use and on processor time, since polars reserves far more addresses than it uses.
CAPPED = """
import os, resource, sys, threading, time
from emdsl.errors import DataError
from emdsl.tables import open_table

def watch():
    while time.process_time() < started + 5:
        if int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) > 700_000:
            os._exit(9)
        time.sleep(0.01)
    os._exit(8)

started = time.process_time()
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
threading.Thread(target=watch, daemon=True).start()
for path in sys.argv[1:]:
    started = time.process_time()
    try:
        open_table(path).check_levels("x")
    except DataError as error:
        print(error)
"""


def workbook(place):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["x", "y"])
    book.active[place] = 1
    book.save(file)
    return file


def swollen_workbook():
    file = workbook("A2")
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/media/padding.bin", bytes(sizes.ANY_EXPANSION_BYTES))
    return file.getvalue()


def parquet(x, rows):
    pl.select(x=x).write_parquet(file := io.BytesIO(), row_group_size=rows)
    return file.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_each_limit_is_named_within_five_seconds_and_700_megabytes(tmp_path):
    files = {
        "5gb.csv.gz": (gzip.compress(b"x,y\n" + b"1,2\n" * 1_250_000) * 1000, "over 100 times its size"),
        "swollen.xlsx": (swollen_workbook(), "over 100 times its size"),
        "stray.xlsx": (workbook("XFD1048576").getvalue(), "1,048,576 rows by 16,384 columns"),
        "wide.csv": ((b"x," * 10**6 + b"y\n") * 2, "1,000,001 columns, and the limit is 50,000"),
        "hollow.csv": ((b"x," * 9999 + b"y\n") * 2 + b"\n" * 10**5, "100,002 rows by 10,000 columns"),
        "constant.parquet": (parquet(pl.repeat(True, 4 * 10**7), 4 * 10**7), "40,000,000 rows"),
        "levels.parquet": (parquet(pl.int_range(2_000_001), 2_000_001), "2,000,001 levels"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    run = subprocess.run([sys.executable, "-c", CAPPED, *files], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    for line, (name, (_, cause)) in zip(run.stdout.splitlines(), files.items(), strict=True):
        assert name in line and cause in line


def test_gzip_members_and_padding_are_read_whole(read):
    numbers = np.random.default_rng(0).random(20_000)
    lines = "".join(f"{number!r},1\n" for number in numbers.tolist()).encode()
    content = gzip.compress(b"x,y\n") + bytes(3) + gzip.compress(lines) + bytes(70_000)
    assert read(content, "data.csv.gz").numeric("x").tolist() == numbers.tolist()
    with pytest.raises(DataError, match="damaged"):
        read(content + b"more", "data.csv.gz")


def test_many_rows_are_not_many_levels():
    assert open_table({"g": np.arange(sizes.MOST_LEVELS + 1) % 7}).check_levels("g") is None
