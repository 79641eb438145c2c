"""Bytes to text, in such a way that the text encodes back to the same bytes."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass

from emdsl.errors import DataError
from emdsl.tables.names import loose, shown

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Code pages for the Latin alphabet, most common first, each with the letters its languages use most.
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ"
_LATIN_PAGES = {
    "cp1252": _WESTERN,
    "cp1250": "áäąăâćčďéęěíîłľĺńňóôöőřśšşťţúůüűýźżž",
    "cp1254": "âçğıîöşûü",
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
_OTHER_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950", "koi8_r", "cp874")
_SYMBOLS = "€£°µ²³–—‘’“”…«»§±×\u00a0"
_SAMPLE_BYTES = 100_000


@dataclass(frozen=True)
class Decoded:
    text: str
    encoding: str
    has_mark: bool = False
    note: str | None = None


def decode(content: bytes, source: str, stated: str | None, expected: Sequence[str] = ()) -> Decoded:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return Decoded(_strictly(content[len(mark) :], encoding, source).lstrip("\ufeff"), encoding, True)
    if stated is not None:
        encoding = codecs.lookup(stated).name.removesuffix("-sig")
        if encoding in ("utf-16", "utf-32"):
            encoding += "-be" if content.startswith(b"\x00") else "-le"
        return Decoded(_strictly(content, encoding, source), encoding)
    if wide := _unmarked_utf16(content[:2000]):
        return Decoded(_strictly(content, wide, source), wide)
    if (zero := content.rstrip(b"\x00").find(b"\x00")) >= 0:
        raise DataError(
            f"Line {_line_at(content, zero)} of {source} holds a NUL byte, so the file is damaged or is not text. "
            "Remove the byte, or state --format or --encoding."
        )
    try:
        return Decoded(content.decode(), "utf-8")
    except UnicodeDecodeError as error:
        if _is_mostly_utf8(content):
            raise DataError(
                f"{source} is UTF-8 but for the byte 0x{content[error.start]:02X} on line "
                f"{_line_at(content, error.start)}. Retype that character, or give --encoding."
            ) from None
    encoding = _code_page(content, expected)
    text = content.decode(encoding)
    example = re.search(r"[A-Za-z]{0,20}[^\x00-\x7f]\w{0,20}", text)
    note = f"{source} is not UTF-8 and was read as {encoding}"
    note += f", which gives {shown(example[0])}" if example else ""
    return Decoded(text, encoding, note=f"{note}. If that is wrong, give --encoding.")


def _strictly(content: bytes, encoding: str, source: str) -> str:
    try:
        text = content.decode(encoding)
        if not encoding.startswith(("utf-8", "utf-16", "utf-32")):
            text.encode()  # a few codecs let lone surrogates through
    except UnicodeError as error:
        line = _line_at(content, getattr(error, "start", 0))
        raise DataError(
            f"Line {line} of {source} is not valid {encoding}. Give the right --encoding, or save the file as UTF-8."
        ) from None
    return text


def _line_at(content: bytes, offset: int) -> int:
    return (content.count(b"\n", 0, offset) or content.count(b"\r", 0, offset)) + 1


def _is_mostly_utf8(content: bytes) -> bool:
    """Read in a code page, such a file would turn every sound accent into two wrong letters."""
    text = content.decode(errors="replace")
    damaged = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", errors="ignore")) - damaged
    # Two-byte Asian code pages form some valid sequences by chance, but hardly ever accents inside Latin words.
    return sound > 2 * damaged or re.search("[A-Za-z][\xc0-\xff][a-z]", text) is not None


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < max(2, len(head) // 10) or min(even, odd) * 4 > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _round_trips(content: bytes, encoding: str) -> bool:
    try:
        return content.decode(encoding).encode(encoding) == content
    except (UnicodeError, LookupError):
        return False


def _code_page(content: bytes, expected: Sequence[str]) -> str:
    lines = content[:_SAMPLE_BYTES].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii()) or b"\n".join(
        re.findall(rb"[A-Za-z]{0,20}[\x80-\xff]+[A-Za-z]{0,20}", content[_SAMPLE_BYTES:])[:1000]
    )
    # The model's own names are the best witness.
    if accented := [loose(name) for name in expected if not name.isascii()]:
        for encoding in (*_LATIN_PAGES, *_OTHER_PAGES):
            text = loose(sample.decode(encoding, errors="replace"))
            if all(name in text for name in accented) and _round_trips(content, encoding):
                return encoding
    # Statistical detection is unreliable on a few accents among ASCII letters, so it gets only the other scripts.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(len(run) for run in runs if len(run) > 2) * 2 > sum(map(len, runs)):
        from charset_normalizer import from_bytes

        for match in from_bytes(sample, cp_isolation=list(_OTHER_PAGES)):
            if _round_trips(content, match.encoding):
                return match.encoding
    for encoding in sorted(_LATIN_PAGES, key=lambda page: _oddities(sample, page)):
        if _round_trips(content, encoding):
            return encoding
    return "latin-1"


def _oddities(sample: bytes, encoding: str) -> int:
    """How many characters would be out of place in this code page's languages."""
    text, letters = sample.decode(encoding, errors="replace"), _LATIN_PAGES[encoding]
    count = 0
    for match in re.finditer(r"[^\x00-\x7f]", text):
        char, before, after = match[0], text[match.start() - 1 : match.start()], text[match.end() : match.end() + 1]
        if char.lower() in letters:
            count += char.isupper() and before.islower()
        else:
            count += char not in _SYMBOLS or (before.isalpha() and after.isalpha() and char not in "’–\u00a0")
    return count
