"""What a program written for scikit-learn's KMeans counts on."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from qkm_runtime import DeltaKMeans, QKMeans, QkmError, QkmWarning
from tests.support import same_partition, standardised

BLOBS, TRUTH = standardised("blobs", 18)


def test_algorithm_and_copy_x_are_accepted_and_checked():
    records = BLOBS.copy()
    model = QKMeans(algorithm="elkan", copy_x=False, random_state=0).fit(records)
    assert same_partition(model.labels_, TRUTH)
    assert records.tobytes() == BLOBS.tobytes()
    for name in ("algorithm", "copy_x"):
        with pytest.raises(QkmError, match=f"{name} must be"):
            QKMeans(**{name: "fast"}).fit(BLOBS)


@pytest.mark.parametrize("table", [np.asarray, pd.DataFrame, csr_array])
def test_float32_stays_float32(table):
    narrow, wide = table(BLOBS.astype(np.float32)), table(BLOBS[:2])
    model = QKMeans(random_state=0).fit(narrow)
    assert model.cluster_centers_.dtype == np.float32
    assert model.transform(narrow[:2]).dtype == np.float32
    assert model.transform(wide).dtype == np.float64
    assert DeltaKMeans(random_state=0).fit(narrow).cluster_centers_.dtype == np.float32


@pytest.mark.parametrize("make", [QKMeans, DeltaKMeans])
@pytest.mark.parametrize("init", ["random", lambda X, k, random_state: random_state.rand(k, 2)])
@pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")
def test_no_seed_follows_numpys_global_one(make, init):
    def fitted(seed):
        np.random.seed(seed)
        return make(5, init=init, max_iter=1).fit(BLOBS).summary()

    assert fitted(0) == fitted(0)
    assert fitted(0) != fitted(1)


def test_several_starts_with_given_centres_warn():
    with pytest.warns(RuntimeWarning, match="one start and not n_init=5") as caught:
        summary = QKMeans(init=BLOBS[:3], n_init=5, random_state=0).fit(BLOBS).summary()
    assert len(summary["starts"]) == 1
    assert isinstance(caught[0].message, QkmWarning)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("kind", ["float64", "Float64", "object"])
def test_a_missing_value_is_placed_by_its_columns_name(kind):
    frame = pd.DataFrame({"stem": [1, 2, 3], "leaf": pd.Series([4, None, 6], dtype=kind)})
    with pytest.raises(QkmError, match="NaN in row 1, column 'leaf'"):
        QKMeans().fit(frame)
