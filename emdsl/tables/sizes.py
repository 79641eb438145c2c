"""How large a table may be, checked before the memory is spent."""

from __future__ import annotations

import zlib

from emdsl.errors import DataError

MOST_COLUMNS = 50_000
MOST_LEVELS = 2_000_000
ANY_EXPANSION_BYTES = 256 * 2**20  # up to this size, a file may expand by any factor
MOST_EXPANSION = 100
MOST_CELLS_PER_BYTE = 100
ANY_CELL_COUNT = 30_000_000
_STEP_BYTES = 2**16


def check_columns(count: int, source: str) -> None:
    if count > MOST_COLUMNS:
        raise DataError(
            f"{source} has {count:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Keep only the columns that you need, or save the table in long form."
        )


def check_expansion(expanded: int, packed: int, source: str, advice: str) -> None:
    """Sizes are in bytes."""
    if expanded > max(ANY_EXPANSION_BYTES, MOST_EXPANSION * packed):
        raise DataError(
            f"{source} expands to over {ANY_EXPANSION_BYTES // 2**20} MiB and over {MOST_EXPANSION} times its size, "
            f"which is the limit for a compressed file. {advice}."
        )


def check_cells(rows: int, columns: int, size: int, source: str, advice: str) -> None:
    """Refuse a small file, of `size` bytes, that stands for a huge and nearly empty or constant table."""
    check_columns(columns, source)
    if rows * columns > max(ANY_CELL_COUNT, MOST_CELLS_PER_BYTE * size):
        raise DataError(
            f"{source} expands to {rows:,} rows by {columns:,} columns. The limit is {ANY_CELL_COUNT:,} cells, "
            f"or {MOST_CELLS_PER_BYTE} for each byte of the file if that is more. {advice}."
        )


def gunzip(content: bytes, source: str) -> bytes:
    """Every member of a gzip file, unpacked a step at a time so that the limit stops it early."""
    parts, size, unpacker = [], 0, zlib.decompressobj(wbits=31)
    try:
        for start in range(0, len(content), _STEP_BYTES):
            step = content[start : start + _STEP_BYTES]
            while step := step.lstrip(b"\x00") if unpacker.eof else step:  # zeros may pad a member
                if unpacker.eof:
                    unpacker = zlib.decompressobj(wbits=31)
                parts.append(unpacker.decompress(step))
                size, step = size + len(parts[-1]), unpacker.unused_data
            check_expansion(size, start + _STEP_BYTES, source, "If it is sound, unpack it and give the unpacked file")
    except zlib.error as error:
        raise DataError(f"{source} is a damaged or incomplete gzip file: {error}.") from error
    if not unpacker.eof:
        raise DataError(f"{source} is a damaged or incomplete gzip file: it ends too soon.")
    return b"".join(parts)
