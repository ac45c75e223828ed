import json

import pytest
from sklearn.cluster import KMeans

from qkm_runtime.data import Dataset, ReadOptions, builtin_dataset, load_dataset, standardize
from qkm_runtime.errors import InputError


@pytest.mark.parametrize(
    ("name", "shape", "k", "sse"),
    [
        ("aniso", (1500, 2), 3, 512.7),
        ("blobs", (1500, 2), 3, 63.48),
        ("blobs2", (1500, 2), 3, 435.4),
        ("moon", (1500, 2), 2, 1250.7),
        ("blobs3", (16, 2), 2, 1.948),
        ("iris", (150, 3), 3, 63.2),
        ("wine", (178, 7), 3, 635.9),
    ],
)
def test_recipes_give_the_known_classical_sse(name, shape, k, sse):
    dataset = load_dataset(name)
    assert dataset.features.shape == shape
    assert dataset.n_clusters == k
    assert len(dataset.truth) == shape[0]
    assert len(dataset.feature_names) == shape[1]
    model = KMeans(k, n_init=3, random_state=0).fit(standardize(dataset.features)[0])
    assert model.inertia_ == pytest.approx(sse, rel=0.01)
    assert Dataset.from_json(json.loads(json.dumps(dataset.to_json()))) == dataset


def test_only_synthetic_sets_can_be_resized():
    assert builtin_dataset("moon", 150).features.shape == (150, 2)
    with pytest.raises(InputError, match="fixed size"):
        builtin_dataset("iris", 100)
    with pytest.raises(InputError, match="n_records must be"):
        builtin_dataset("moon", 0)


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'moon'"):
        builtin_dataset("moons")


def test_columns_can_be_chosen_and_file_options_are_refused():
    dataset = load_dataset("wine", ReadOptions(columns=("Proline",)))
    assert dataset.feature_names == ("proline",)
    assert dataset.features[0, 0] == 1065
    with pytest.raises(InputError, match="--delimiter does not apply"):
        load_dataset("wine", ReadOptions(delimiter=";"))


def test_the_real_sets_say_that_they_have_the_papers_features():
    assert "the paper's three features" in builtin_dataset("iris").notices[0]
    assert "the paper's seven features" in builtin_dataset("wine").notices[0]
