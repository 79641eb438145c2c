"""What a user may state about a data file, where it cannot be told from the file."""

from __future__ import annotations

from dataclasses import dataclass

from emdsl.errors import UsageError

_SPELLED_OUT = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "space": " ",
    "dot": ".",
    "point": ".",
    "apostrophe": "'",
    "none": "",
}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. An option that is None is worked out from the file.

    Args:
        sheet: The sheet of a workbook: its name, or its number from 1.
        encoding: The text encoding, such as "cp1252".
        delimiter: The field separator: one character, "tab" or "space".
        decimal: The decimal mark: "." or ",".
        thousands: The thousands separator: ",", ".", "space", "apostrophe" or "none".
        header_row: The row of the column names, from 1.
        format: The file's format, such as "csv" or "parquet", where its name does not say.
        date_order: The order of day, month and year in dates: "dmy", "mdy" or "ymd".
    """

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    format: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        for field in ("encoding", "delimiter", "decimal", "thousands", "format"):
            if not isinstance(getattr(self, field), str | None):
                raise UsageError(f"--{field} takes text, not {getattr(self, field)!r}.")
        for field in ("delimiter", "decimal", "thousands"):
            if (mark := getattr(self, field)) is not None:
                object.__setattr__(self, field, _SPELLED_OUT.get(mark.lower(), mark))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise UsageError(f'--delimiter takes one character, or "tab" or "space", not {self.delimiter!r}.')
        if self.decimal not in (None, ".", ","):
            raise UsageError(f'--decimal takes "." or ",", not {self.decimal!r}.')
        if self.thousands not in (None, "", ",", ".", " ", "'"):
            raise UsageError(f'--thousands takes ",", ".", "space", "apostrophe" or "none", not {self.thousands!r}.')
        if self.decimal is not None and self.decimal == self.thousands:
            raise UsageError("--decimal and --thousands cannot be the same mark.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise UsageError(f"--date-order takes dmy, mdy or ymd, not {self.date_order!r}.")
        if self.header_row is not None and (not isinstance(self.header_row, int) or self.header_row < 1):
            raise UsageError(f"--header-row counts from 1, so it cannot be {self.header_row!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise UsageError(
                    f"--encoding {self.encoding} is not a known encoding. Common ones: utf-8, utf-16, cp1252."
                ) from None
