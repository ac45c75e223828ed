"""A fitted model and empty axes, for the tests of plots and reports."""

import pytest
from matplotlib.figure import Figure

from qkm_runtime import QKMeans
from tests.support import standardised

IRIS, _ = standardised("iris")


@pytest.fixture(scope="package")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return QKMeans(backend="fake_guadalupe", run_dir=folder, random_state=0).fit(IRIS)


@pytest.fixture
def ax():
    return Figure().subplots()
