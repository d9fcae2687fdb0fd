import pytest

from ssmh.datasets import ReadOptions, read_dataset


@pytest.fixture
def read(tmp_path):
    """Write a manifest, as text or as bytes, and read it."""

    def write_and_read(content, name="items.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(path, ReadOptions(**options))

    return write_and_read
