"""The parser's tables are kept between runs."""

import pytest
from support import MODELS

import emdsl
from emdsl.syntax import grammar


@pytest.mark.parametrize("damage", [lambda kept: kept, lambda kept: kept[: len(kept) // 2], lambda kept: b""])
def test_kept_tables_parse_alike_and_damaged_ones_are_rebuilt(damage, tmp_path, monkeypatch):
    def outcomes():
        grammar.lalr_parser.cache_clear()
        with pytest.raises(emdsl.ModelError) as raised:
            emdsl.parse("var a b\na ~ + \n")
        return emdsl.load(MODELS / "published.emm"), str(raised.value)

    tables = tmp_path / "tables"
    monkeypatch.setattr(grammar, "_table_cache", lambda: str(tables))
    built = outcomes()
    tables.write_bytes(damage(tables.read_bytes()))
    assert outcomes() == built and tables.stat().st_size > 10_000
