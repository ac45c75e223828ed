"""Listing and loading the fits of a folder that holds several with the same k."""

import anyio
import numpy as np
import pytest

from qkm_runtime import Engine, QKMeans, list_fits
from tests.support import qkm

RECORDS = np.random.default_rng(0).uniform(size=(20, 2))


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    models = [QKMeans(3, random_state=seed) for seed in (5, 6, 7)]

    async def fit_all():
        async with Engine(run_dir=folder) as engine:
            for model in models:
                await model.afit(RECORDS, engine=engine)

    anyio.run(fit_all)
    return folder, models


def test_each_fit_is_listed_and_loads_by_its_number(shared):
    folder, models = shared
    listed = list_fits(folder)
    assert [(fit["fit"], fit["seed"]) for fit in listed] == [(1, 5), (2, 6), (3, 7)]
    assert [fit["sse"] for fit in listed] == [model.inertia_ for model in models]
    for fit, model in zip(listed, models, strict=True):
        loaded = QKMeans.load(folder, fit=fit["fit"])
        assert loaded.random_state == model.random_state
        assert loaded.labels_.tolist() == model.labels_.tolist()


@pytest.mark.parametrize("choice", [{}, {"n_clusters": 3}, {"fit": 4}, {"fit": 1, "n_clusters": 2}])
def test_a_choice_that_names_no_single_fit_gets_the_list(shared, choice):
    with pytest.raises(ValueError, match=r"(?s)as in fit=1.*2: k = 3, 20 records, seed 6, SSE"):
        QKMeans.load(shared[0], **choice)


@pytest.mark.parametrize("number", [0, True, "2", 1.5])
def test_a_number_that_no_fit_could_have_is_refused(shared, number):
    with pytest.raises(ValueError, match="fit must be"):
        QKMeans.load(shared[0], fit=number)


def test_the_status_numbers_the_fits(shared):
    status = " ".join(qkm("status", shared[0]).stdout.split())
    assert "Fit 2, k=3" in status
    assert "seed 6" in status
