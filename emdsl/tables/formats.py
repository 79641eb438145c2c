"""Which format a name or the first bytes of a file stand for."""

from __future__ import annotations

import os
from pathlib import PurePath

from emdsl.errors import UsageError, require
from emdsl.tables.atomic import is_stream

# "text" is delimited text in whatever dialect the table was read with.
_FORMATS = {
    "csv": "csv",
    "tsv": "tsv",
    "tab": "tsv",
    "txt": "text",
    "parquet": "parquet",
    "pq": "parquet",
    "xlsx": "xlsx",
    "excel": "xlsx",
    "xlsm": "xlsm",
    "xlsb": "xlsb",
    "xls": "xls",
    "ods": "ods",
    "dta": "dta",
    "stata": "dta",
    "sav": "sav",
    "zsav": "sav",
    "spss": "sav",
    "por": "por",
    "sas7bdat": "sas7bdat",
    "sas": "sas7bdat",
    "xpt": "xpt",
}
TEXT_FORMATS = ("csv", "tsv", "text")
WORKBOOK_FORMATS = ("xlsx", "xlsm", "xlsb", "xls", "ods")
_WRITABLE = ".csv, .tsv, .csv.gz, .tsv.gz, .parquet, .xlsx, .dta or .sav"
_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"\x00" * 12 + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xpt",
}


def _from_extension(name: str) -> str | None:
    return _FORMATS.get(name.lower().removesuffix(".gz").rpartition(".")[2])


def has_table_extension(name: str) -> bool:
    """Not `.txt`, which a model may have too."""
    return _from_extension(name) not in (None, "text")


def input_format(name: str, content: bytes, stated: str | None) -> str:
    """The bytes count for more than the extension: many an ".xls" export is tab-separated text."""
    if stated is not None:
        if (found := _from_extension(stated)) is None:
            raise UsageError(f"--format {stated} is not known. Use csv, tsv, parquet, xlsx, dta, sav, sas7bdat or xpt.")
        return found
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\x00" in content[:256]):
        return "parquet"
    for signature, found in _SIGNATURES.items():
        if content.startswith(signature):
            return found
    if content[:1] in (b"n", b"o", b"q", b"r", b"s") and content[1:4] in (b"\x01\x01\x00", b"\x02\x01\x00"):
        return "dta"  # before Stata 13: release, byte order, file type
    found = _from_extension(PurePath(name).name) or "text"
    return "text" if found in WORKBOOK_FORMATS else found


def output_format(path: str | os.PathLike[str], stated: str | None = None) -> tuple[str, bool]:
    """The format to write, and whether to compress it."""
    name = PurePath(path).name
    compressed = name.lower().endswith(".gz") or (stated or "").lower().endswith(".gz")
    found = _from_extension(stated or ("" if "." not in name else name))
    if found is None and stated is None and is_stream(path):
        return "text", False
    if found is None:
        raise UsageError(f"Cannot tell what format to write {stated or path} in. End the name with {_WRITABLE}.")
    if found not in (*TEXT_FORMATS, "parquet", "xlsx", "dta", "sav"):
        raise UsageError(f"Cannot write {path}: .{found} files are read but not written. Use {_WRITABLE}.")
    if compressed and found not in TEXT_FORMATS:
        raise UsageError(f"Cannot write {path}: only delimited text is written compressed. Leave out the .gz.")
    return found, compressed


def check_table_format(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a name that no table can be written to."""
    found = output_format(path)[0]
    if found == "xlsx":
        require("xlsxwriter", "excel", "Writing an Excel file")
    elif found in ("dta", "sav"):
        require("pyreadstat", "stats", "Writing a Stata or SPSS file")
