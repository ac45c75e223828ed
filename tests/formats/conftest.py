import shutil
from pathlib import Path

import pytest


@pytest.fixture
def stored(tmp_path):
    """Return a function that copies a stored folder, so that a test may write to it."""
    return lambda name: shutil.copytree(Path(__file__).parent / name, tmp_path / name)
