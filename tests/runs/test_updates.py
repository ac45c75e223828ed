"""Medians, unit centres and custom updates, against plain NumPy."""

import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from qkm_runtime import DeltaKMeans, EngineOptions, QKMeans, QkmError
from qkm_runtime.clustering.updates import weighted_median
from tests.clustering.fakes import FakeMeter, fit_on
from tests.support import qkm, qkm_json


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


PLAIN_UPDATES = {
    "mean": lambda members: members.mean(axis=0),
    "median": lambda members: np.median(members, axis=0),
    "spherical": lambda members: unit(members.sum(axis=0)),
}


def plain_lloyd(records, centres, update):
    """Return the labels, the centres, and the smallest relative margin on the way."""
    if update == "spherical":
        records, centres = unit(records), unit(centres)
    margin = np.inf
    for _ in range(20):
        squares = np.sum((records[:, None] - centres) ** 2, axis=2)
        labels = squares.argmin(axis=1)
        nearest, second = np.sort(squares, axis=1).T[:2]
        margin = min(margin, np.min(second - nearest) / records.var(axis=0).sum())
        if len(set(labels)) < len(centres):
            return labels, centres, 0
        centres = np.array([PLAIN_UPDATES[update](records[labels == j]) for j in set(labels)])
    return labels, centres, margin


def skewed_groups(seed, n_clusters=3, n_features=3, size=12):
    """Return groups whose medians are not their means, and a start of one record from each."""
    rng = np.random.default_rng(seed)
    truth = np.arange(size * n_clusters) % n_clusters
    middles = 4 * unit(rng.normal(size=(n_clusters, n_features)))
    records = middles[truth] + rng.exponential(0.4, (len(truth), n_features))
    return records, records[:n_clusters]


RECORDS, START = skewed_groups(1)
SHARED_RNG = np.random.default_rng(0)


@pytest.mark.parametrize("update", PLAIN_UPDATES)
@pytest.mark.parametrize(
    "method",
    [{"label_error": 1e-4}, *({"variant": v, "shots": 10**8} for v in ("1:1", "1:k", "M:k"))],
    ids=["1:2", "1:1", "1:k", "M:k"],
)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(2, 6))
def test_each_update_agrees_with_plain_numpy(update, method, seed, n_clusters, n_features):
    records, start = skewed_groups(seed, n_clusters, n_features)
    labels, centres, margin = plain_lloyd(records, start, update)
    # No number of shots settles a tie.
    assume(margin > 0.02)
    result = fit_on(
        FakeMeter(), records, n_clusters=n_clusters, init=start, update=update, **method
    )
    last = result.iterations[-1]
    assert last.assignment.labels.tolist() == labels.tolist()
    assert last.centroids == pytest.approx(centres, abs=1e-9)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=9), st.sampled_from([1, 0.1, 1e-30]))
def test_a_weight_counts_in_the_median_as_so_many_copies(copies, unit_of_weight):
    records = np.random.default_rng(0).integers(5, size=(len(copies), 3)).astype(float)
    expected = np.median(np.repeat(records, copies, axis=0), axis=0)
    assert weighted_median(records, unit_of_weight * np.array(copies)).tolist() == expected.tolist()


@pytest.mark.parametrize("update", ["median", "spherical"])
def test_the_verdict_and_the_baselines_use_the_same_update(update):
    labels, centres, _ = plain_lloyd(RECORDS, START, update)
    model = QKMeans(update=update, init=START, random_state=0).fit(RECORDS)
    summary = model.summary()
    assert model.cluster_centers_ == pytest.approx(centres)
    assert summary["classical"] == {"sse": pytest.approx(model.inertia_), "shared_labels": 1}
    assert (
        f"the same SSE as classical k-means from the same start with the {update}"
        in summary["verdict"]
    )
    baseline = DeltaKMeans(update=update, init=START).fit(RECORDS)
    assert baseline.cluster_centers_ == pytest.approx(centres)
    assert baseline.predict(RECORDS).tolist() == labels.tolist()


def test_lengths_do_not_matter_on_the_sphere(tmp_path):
    model = QKMeans(update="spherical", random_state=0, run_dir=tmp_path).fit(RECORDS)
    stretched = RECORDS * np.geomspace(1e-6, 1e6, len(RECORDS))[:, None]
    assert np.linalg.norm(model.cluster_centers_, axis=1) == pytest.approx(1)
    assert QKMeans.load(tmp_path).predict(stretched).tolist() == model.labels_.tolist()
    assert model.score(stretched) == pytest.approx(-model.inertia_)
    assert model.transform(stretched).max() <= 2


@pytest.mark.parametrize("variant", ["1:2", "1:1"])
def test_a_function_gets_every_member_in_its_own_units_with_its_weight(variant):
    records = 1000 + 50 * np.vstack([RECORDS, RECORDS[:5]])
    weights = np.arange(len(records)) % 4

    def heaviest_corner(members, member_weights):
        return (members[member_weights == 3].max(axis=0) + members.mean(axis=0)) / 2

    def update(members, member_weights):
        return heaviest_corner(members, member_weights) if 3 in member_weights else members[0]

    model = QKMeans(update=update, variant=variant, init=records[:3], random_state=0)
    model.fit(records, sample_weight=weights)
    for label, centre in enumerate(model.cluster_centers_):
        is_member = (model.labels_ == label) & (weights > 0)
        assert centre == pytest.approx(update(records[is_member], weights[is_member]))
    saved = pickle.loads(pickle.dumps(model))
    assert saved.predict(records).tolist() == model.predict(records).tolist()
    assert saved.plan(records, method="predict")["likely"]["jobs"] >= 1
    assert saved.plan(records, weights)["likely"]["jobs"] >= 1


def test_split_and_merge_is_off_unless_the_update_is_the_mean():
    summary = QKMeans(update="median", random_state=0).fit(RECORDS).summary()
    assert summary["settings"]["split_merge"] is False


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"update": "medoid"}, "update, if not a function, must be"),
        ({"update": "median", "split_merge": True}, "does not go with update='median'"),
        ({"update": lambda r, w: r[0], "split_merge": True}, "does not go with a function"),
        ({"update": lambda r: r[0]}, "update failed"),
        ({"update": lambda r, w: r.mean()}, "shape"),
        ({"update": lambda r, w: r[0] * np.nan}, "NaN"),
        ({"update": lambda r, w: SHARED_RNG.choice(r)}, "seed them"),
        ({"update": "spherical", "init": np.zeros((3, 3))}, "Row 0 of init is a zero vector"),
    ],
)
def test_a_bad_update_is_refused_before_any_job(params, message):
    events = []
    with pytest.raises(QkmError, match=message):
        QKMeans(**params, engine_options=EngineOptions(on_event=events.append)).fit(RECORDS)
    assert "job_submitted" not in [event["event"] for event in events]


def test_a_zero_record_has_no_direction():
    with pytest.raises(QkmError, match="Row 36 of X is a zero vector"):
        QKMeans(update="spherical").fit(np.vstack([RECORDS, np.zeros(3)]))


def test_the_command_line_fits_repeats_and_predicts_with_an_update(tmp_path):
    file = tmp_path / "records.csv"
    np.savetxt(file, 100 * RECORDS, delimiter=",", header="a,b,c", comments="")
    arguments = ("fit", file, "-k", 3, "--seed", 0, "--no-standardize", "--update", "spherical")
    summary = qkm_json(*arguments, "--run-dir", tmp_path / "run")
    assert np.linalg.norm(summary["centroids"], axis=1) == pytest.approx(1)
    assert "--update spherical" in qkm("resume", tmp_path / "run").output
    assert "Warning" not in qkm("predict", tmp_path / "run", file).output
    assert qkm_json("predict", tmp_path / "run", file)["labels"] == summary["labels"]
    assert "--update spherical" in qkm(*arguments, "--split-merge", code=2).output
