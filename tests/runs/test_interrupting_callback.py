"""A callback that raises `KeyboardInterrupt` or `SystemExit` stops a fit as Ctrl-C does."""

import pytest
from sklearn.datasets import make_blobs

from qkm_runtime import QKMeans

RECORDS, _ = make_blobs(60, centers=3, random_state=0)


@pytest.mark.parametrize("n_init", [1, 2])
@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
def test_the_caller_gets_the_interrupt_and_the_fit_resumes(kind, n_init, tmp_path):
    interrupt = kind("Enough.")

    def stop(iteration):
        raise interrupt

    params = {"n_clusters": 3, "n_init": n_init, "random_state": 0}
    with pytest.raises(kind) as raised:
        QKMeans(run_dir=tmp_path, callback=stop, **params).fit(RECORDS)
    assert raised.value is interrupt

    resumed = QKMeans(run_dir=tmp_path, **params).fit(RECORDS)
    whole = QKMeans(**params).fit(RECORDS)
    assert resumed.labels_.tolist() == whole.labels_.tolist()
    assert resumed.summary()["usage"]["executions"] == whole.summary()["usage"]["executions"]
