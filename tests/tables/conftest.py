import pytest

from emdsl.tables import ReadOptions, open_table


@pytest.fixture
def read(tmp_path):
    """Open text or bytes as a file of that name."""

    def read(content, name="data.csv", expected=(), **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path, ReadOptions(**options), expected)

    return read
