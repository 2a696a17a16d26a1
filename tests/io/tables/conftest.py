import pytest

from nugpr_numba import read_table


@pytest.fixture
def read(tmp_path):
    """Saves text or bytes as a file, and reads its columns as lists."""

    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options).to_dict(as_series=False)

    return read
