import pytest

from loopmonitor.exports import ReadOptions, read_export


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as the file `loop.csv`."""

    def read(content, name="loop.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_export(tmp_path / name, ReadOptions(**options))

    return read
