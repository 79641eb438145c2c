"""Each bad_models/NAME.emm must give the message in NAME.txt. EMDSL_UPDATE_EXPECTED=1 rewrites the messages."""

import os
from pathlib import Path

import pytest

from emdsl.syntax import ModelError, parse

BAD_MODELS = sorted((Path(__file__).parent / "bad_models").glob("*.emm"))


def test_the_folder_is_found():
    assert len(BAD_MODELS) >= 50


@pytest.mark.parametrize("path", BAD_MODELS, ids=lambda path: path.stem)
def test_message(path):
    with pytest.raises(ModelError) as caught:
        parse(path.read_text(encoding="utf-8"), path.name)
    expected = path.with_suffix(".txt")
    if os.environ.get("EMDSL_UPDATE_EXPECTED"):
        expected.write_text(f"{caught.value}\n", encoding="utf-8")
    assert f"{caught.value}\n" == expected.read_text(encoding="utf-8")
