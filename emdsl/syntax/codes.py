"""What the text of a `code` statement stands for."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.expressions import text_of, value_of
from emdsl.syntax.grammar import parts, span_of
from emdsl.syntax.nodes import Code, Number, Text

if TYPE_CHECKING:
    from emdsl.syntax.grammar import Tree

_PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "≤": "<=", "≥": ">="})
_NUMBER = r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
_FORMS = 'write a number, or a range such as "1-9", "<5", "<=5", ">100" or "65+"'


def code_of(meaning: Tree) -> Code:
    written, _, value_item = parts(meaning)
    value = value_of(value_item)
    lower, upper, strict = (value.value, value.value, False) if isinstance(value, Number) else _interval(value)
    return Code(text_of(written).value.strip(), lower, upper, strict, span_of(meaning))


def _interval(text: Text) -> tuple[float, float, bool]:
    """The lower end, the upper end, and whether the finite end is excluded."""
    written = text.value.translate(_PLAIN_SIGNS).strip()
    if found := re.fullmatch(rf"([<>]=?) *{_NUMBER}", written):
        end, strict = _finite(found[2], text), not found[1].endswith("=")
        return (-math.inf, end, strict) if found[1].startswith("<") else (end, math.inf, strict)
    if found := re.fullmatch(rf"{_NUMBER} *\+", written):
        return _finite(found[1], text), math.inf, False
    if found := re.fullmatch(rf"{_NUMBER}(?: *(?:-|to) *{_NUMBER})?", written):
        lower, upper = _finite(found[1], text), _finite(found[2] or found[1], text)
        if lower > upper:
            raise Mistake("this range runs backwards", text.span, "put the lower end first")
        return lower, upper, False
    raise Mistake("this is neither a number nor a range", text.span, _FORMS)


def _finite(written: str, text: Text) -> float:
    if not math.isfinite(value := float(written)):
        raise Mistake("a number in this range is too large", text.span, "the largest is about 1.8e308")
    return value
