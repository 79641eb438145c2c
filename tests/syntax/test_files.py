import io
import subprocess
import sys
import unicodedata

import pytest

from emdsl.errors import EmdslError
from emdsl.syntax import load, parse

MODEL = '# Größe\nvar größe, année\ngröße ~ année where région == "Île"\ngröße - 2 * année >= -1 where k != 0\n'


def meaning(model):
    return [name.name for name in model.variables], [(s.text, s.span.line) for s in model.equations + model.constraints]


def saved(tmp_path, data, name="model.emm"):
    (tmp_path / name).write_bytes(data)
    return tmp_path / name


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    assert meaning(load(saved(tmp_path, MODEL.replace("\n", line_end).encode(encoding)))) == meaning(parse(MODEL))


@pytest.mark.parametrize(
    ("comment", "name", "encoding"),
    [
        ("# Доходы населения по регионам за год", "доход", "cp1251"),
        ("# 都道府県ごとの収入を補完する", "収入", "cp932"),
        ("", "płaca", "cp1250"),
        ("# coding: cp1250", "počet", "cp1250"),
    ],
)
def test_other_code_pages(tmp_path, comment, name, encoding):
    assert load(saved(tmp_path, f"{comment}\nvar {name}\n{name} ~ 1".encode(encoding))).variables[0].name == name


@pytest.mark.parametrize(
    "typeset",
    [
        MODEL.replace('"Île"', "“Île”"),
        MODEL.replace('"Île"', "„Île“"),
        MODEL.replace('"Île"', "«\xa0Île\xa0»"),
        MODEL.replace(">=", "≥").replace("!=", "≠").replace("*", "×").replace("-", "−"),
        MODEL.replace("-", "–"),
        MODEL.replace(" ", "\xa0"),
        MODEL.replace("ann", "\u200ban\xadn\u200d"),
        unicodedata.normalize("NFD", MODEL),
        "\ufeff" + MODEL + "\x1a",
    ],
)
def test_word_processor_forms(typeset):
    assert meaning(parse(typeset)) == meaning(parse(MODEL))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(MODEL.encode("utf-16"))))
    assert load("-").source.name == "<stdin>"


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("m.emm", bytes(range(256)), "not a text file"),
        ("m.emm", b"PK\x03\x04 a Word file", "plain text"),
        ("m.emm", b"{\\rtf1 var y}", "plain text"),
        ("m.emm", b"# coding: nonesuch\n\xe9", "nonesuch"),
        ("m.emm", MODEL.encode() + b"# \xe9", "line 5 holds a byte"),
        ("m.emm", b"", "empty"),
        ("data.csv", b"a,b\n1,2\n", "looks like a data file"),
    ],
)
def test_files_that_are_not_models(tmp_path, name, data, cause):
    with pytest.raises(EmdslError, match=cause):
        load(saved(tmp_path, data, name))


@pytest.mark.parametrize(("name", "cause"), [("absent.emm", "no such file"), ("", "directory"), ("a\0b", "null")])
def test_unreadable_paths(tmp_path, name, cause):
    with pytest.raises(EmdslError, match=cause):
        load(tmp_path / name)


def test_parsing_loads_no_numerical_library():
    script = (
        "import sys; from emdsl.syntax import parse; parse('var y\\ny ~ 1');"
        "sys.exit(' '.join({'numpy', 'scipy', 'polars', 'pandas'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
