import pytest


@pytest.fixture
def read(tmp_path):
    def write_and_read(reader, first, second, encoding="utf-8", **options):
        (tmp_path / "first").write_bytes(first.encode(encoding))
        (tmp_path / "second").write_bytes(second.encode(encoding))
        return reader(tmp_path / "first", tmp_path / "second", **options)

    return write_and_read
