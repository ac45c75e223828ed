import pytest

from qkm_runtime.data import ReadOptions, load_dataset


@pytest.fixture
def load(tmp_path):
    """Save text or bytes as a file, and load it with the given options."""

    def save_and_load(content, name="input.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_dataset(str(path), ReadOptions(**options))

    return save_and_load
