"""Time zones that are a fixed offset, such as +05:30. Arrow and pandas allow them, and polars panics on them."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

_SWITCH = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"
_lock, _users = threading.Lock(), [0]


@contextmanager
def offsets_allowed() -> Iterator[None]:
    """Let polars carry such a zone from a file or to one, for as long as any thread needs it to."""
    with _lock:
        is_ours = _users[0] > 0 or _SWITCH not in os.environ
        if is_ours:
            os.environ[_SWITCH], _users[0] = "1", _users[0] + 1
    try:
        yield
    finally:
        with _lock:
            _users[0] -= is_ours
            if is_ours and not _users[0]:
                del os.environ[_SWITCH]


def fixed_offset(dtype: pl.DataType) -> int | None:
    """The offset in minutes, if the type is a time in such a zone."""
    found = re.fullmatch(r"([-+])(\d\d):?(\d\d)", getattr(dtype, "time_zone", None) or "")
    return found and int(found[1] + "1") * (60 * int(found[2]) + int(found[3]))


def in_utc(moments: pl.Series) -> pl.Series:
    """The same moments, in a zone that polars can work with."""
    return moments.to_physical().cast(pl.Datetime(moments.dtype.time_unit, "UTC"))  # type: ignore[attr-defined]


def offset_texts(moments: pl.Series, minutes: int) -> pl.Series:
    """Such moments as text, by their own clock."""
    local = in_utc(moments).dt.offset_by(f"{minutes}m").dt.to_string("%Y-%m-%d %H:%M:%S%.f")
    return local + f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def from_offset_texts(text: pl.Series, dtype: Any) -> pl.Series:
    """The reverse of `offset_texts`. Other text stays as it is."""
    moments = text.str.to_datetime("%Y-%m-%d %H:%M:%S%.f%:z", time_unit=dtype.time_unit, strict=False)
    with offsets_allowed():
        return moments.dt.convert_time_zone(dtype.time_zone) if moments.count() == text.count() else text
