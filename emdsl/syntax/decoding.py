"""From a model file's bytes to its text, whatever saved it."""

from __future__ import annotations

import codecs
import os
import re
import sys

from emdsl.errors import UsageError
from emdsl.syntax.characters import clean, printable
from emdsl.syntax.limits import MAX_CHARACTERS

_MAX_BYTES = 4 * MAX_CHARACTERS + 4
# UTF-32 goes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOCUMENTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"%PDF-")
_DECLARED_ENCODING = re.compile(rb"\A\s*#[^\r\n]*?coding[:=] *([-\w]+)")
_LATIN_CODE_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850")
_OTHER_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gb18030", "koi8_r"]
_NON_LATIN_WORD = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_TYPOGRAPHY = "“”‘’–—×\xa0€£°"


def read_text(path: str | os.PathLike[str], name: str) -> str:
    try:
        data = _read_bytes(path)
    except FileNotFoundError:
        raise _unreadable(name, "there is no such file") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise _unreadable(name, "it is a directory" if os.path.isdir(path) else reason.lower()) from None
    return decode(data, name)


def decode(data: bytes, name: str) -> str:
    if data.startswith(_DOCUMENTS):
        raise _unreadable(name, "it is a document, workbook or archive. Save the model as plain text")
    if len(data) > _MAX_BYTES:
        raise _unreadable(name, f"it is too large. The limit is {MAX_CHARACTERS:,} characters")
    encoding = _wide_encoding(data)
    if encoding is None:
        data = data.removeprefix(codecs.BOM_UTF8)
        encoding = "utf-8" if _try_decode(data, "utf-8") is not None else _code_page(data, name)
    text = _try_decode(data, encoding)
    if text is None or "\x00" in text or len(_CONTROL.findall(text)) > 2 + len(text) // 50:
        if _DECLARED_ENCODING.match(data):
            raise _unreadable(name, f"it is not text in the encoding {encoding}. Save it as UTF-8")
        raise _unreadable(name, "it is not a text file. Save the model as plain text, in UTF-8")
    return text


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    if path != "-":
        with open(path, "rb") as file:
            return file.read(_MAX_BYTES + 1)
    if sys.stdin is None:
        raise OSError("standard input is closed")
    if hasattr(sys.stdin, "buffer"):
        return sys.stdin.buffer.read(_MAX_BYTES + 1)
    return sys.stdin.read(_MAX_BYTES + 1).encode()


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, the zero high bytes of spaces and operators tell UTF-16 and its byte order.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 16 and max(even, odd) > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes, name: str) -> str:
    """The declared code page, or else the one that reads most like words; Windows Western wins a tie."""
    if declared := _DECLARED_ENCODING.match(data):
        return declared[1].decode()
    _refuse_damaged_utf8(data, name)
    if _NON_LATIN_WORD.search(data) and b"\x00" not in data:
        from charset_normalizer import from_bytes

        if best := from_bytes(data, cp_isolation=_OTHER_CODE_PAGES).best():
            return best.encoding
    return max(_LATIN_CODE_PAGES, key=lambda encoding: _plausibility(_try_decode(data, encoding)))


def _refuse_damaged_utf8(data: bytes, name: str) -> None:
    """Read in a code page, UTF-8 with a few stray bytes would have every accented name garbled."""
    text = data.decode("utf-8", errors="replace")
    damaged = text.count("\ufffd")
    if sum(not character.isascii() for character in text) - damaged >= 2 * damaged:
        line = clean(text.partition("\ufffd")[0]).count("\n") + 1
        raise _unreadable(name, f"it is UTF-8, but line {line} holds a byte that is not. Type that line again")


def _plausibility(text: str | None) -> int:
    if text is None:
        return -1
    return sum(
        character in _TYPOGRAPHY
        or (character.islower() and character not in "ªºƒﬁﬂ")
        or (character.isupper() and not previous.islower())
        for previous, character in zip(" " + text, text, strict=False)
        if not character.isascii()
    )


def _try_decode(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except (ValueError, LookupError):
        return None


def _unreadable(name: str, reason: str) -> UsageError:
    return UsageError(f"cannot read the model {printable(name)}: {printable(reason)}")
