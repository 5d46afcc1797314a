import pytest

from popjax.census import read_census


@pytest.fixture
def read(tmp_path):
    """`read_census` on a file that holds some text or bytes."""

    def read(content, **options):
        path = tmp_path / "census.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_census(path, **options)

    return read
