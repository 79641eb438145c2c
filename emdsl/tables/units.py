"""Telling a row of units under the header from a first record whose numbers are withheld."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import polars as pl

from emdsl.tables.numerals import STANDARD_MISSING, is_spelled_missing, looks_numeric

_UNIT = re.compile(
    r"""(?x)
    .*([%‰°µμ²³$€£¥]|[^\W\d]\ ?/\ ?[^\W\d]|[a-z]\^?-[123]\b).*
    | (k|c|m|n|u|d)(m|g|l|L|s)[23]? | m[23] | [hkM]?Pa | [kMG]?Wh? | [kM]J | [kM]?Hz | mV | [mu]?mol | pp[mbt] | mmHg
    | (?i: ha | ft | in | lbs? | oz | mi | mph | kph | psi | m?bar | k?cal | min | sec | hrs? | yrs? | deg\ ?[cf]?
         | ntu | bpm | pct | usd | eur | gbp | chf | jpy | utc
         | per\ ?cent(age)? | per\ .+ | [ymdh/:.\ -]{6,}s*
         | (in\ )?(year|month|week|day|hour|minute|second|degree|met(er|re)|gram|lit(er|re)|ton(ne)?|acre|dollar|euro
                  |person|count|number|unit|thousand|million|billion)s?(\ .+)? | index | ratio )
    """
)
_LETTER_UNITS = frozenset("mgslLhtKCFVAWJNd")  # which may as well be marks for a withheld value
_NO_UNIT = frozenset(["", "-", "–", "—", "none", "text", "name", "code", "id", "date"])


def is_row_of_units(cells: Sequence[str], below: Callable[[int], pl.Series]) -> bool:
    """`cells` is the first row under the header, and `below` gives some of the cells under one of them."""
    if any(map(looks_numeric, cells)):
        return False
    bare = {position: cell.strip().strip("()[]") for position, cell in enumerate(cells)}
    bare = {position: cell for position, cell in bare.items() if cell.lower() not in (*STANDARD_MISSING, *_NO_UNIT)}
    # "94%" and "$5" are values, whatever their signs.
    plain = {position for position, cell in bare.items() if _UNIT.fullmatch(cell) and not re.match(r"\W*[0-9]", cell)}
    letters = {position for position, cell in bare.items() if cell in _LETTER_UNITS}
    if not bare and any(cell.strip() in ("-", "[-]") for cell in cells):  # a pure number's unit
        return _lacks_a_name(cells, below)
    if not plain | letters or 2 * len(plain | letters) < len(bare):
        return False
    over_numbers = set()
    for position in bare:
        text = below(position).str.strip_chars()
        if (text == cells[position].strip()).any():  # a unit does not come again among the values
            return False
        text = text.filter(~is_spelled_missing(text))
        if 2 * text.str.contains(r"^\W*[0-9]").sum() >= len(text) > 0:
            over_numbers.add(position)
        elif len(text) and position not in plain:  # a name, so this is a record
            return False
    if plain & over_numbers:
        return True
    if len({bare[position] for position in letters & over_numbers}) > 1:
        return True
    return bool(letters & over_numbers) and _lacks_a_name(cells, below)


def _lacks_a_name(cells: Sequence[str], below: Callable[[int], pl.Series]) -> bool:
    """Whether the row is empty in a column that has a word in every other row."""
    columns = (below(position) for position, cell in enumerate(cells) if not cell.strip())
    return any(not column.has_nulls() and column.str.contains(r"^\p{L}").all() for column in columns)
