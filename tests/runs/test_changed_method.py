"""A changed circuit function, reading, distance or update never gets another's result."""

import pickle

import anyio
import numpy as np
import pytest
from qiskit import QuantumCircuit

from qkm_runtime import Comparator, Engine, EngineOptions, QKMeans, QkmError
from qkm_runtime.runs.comparing import as_custom_comparator, comparator_behaviour
from qkm_runtime.utils.hashing import same_angles

pytestmark = pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")

RECORDS = np.repeat([[0.0, 0], [1.5, 1.5]], 4, axis=0) + np.random.default_rng(0).random((8, 2))
CHANGES = {"gain": 0.5, "gate": "rx", "weight": 0.5, "dropped": "10", "bias": 1.0, "share": 0.75}
COMPARATOR_PARTS = [name for name in CHANGES if name != "share"]
METHOD = {"gain": 1.0, "gate": "ry", "weight": 0.0, "dropped": "11", "bias": 0.0, "share": 0.5}


def turn(x, c):
    circuit = QuantumCircuit(2)
    for qubit in range(2):
        getattr(circuit, METHOD["gate"])(METHOD["gain"] * (x[qubit] - c[qubit]), qubit)
    return circuit.measure_all(inplace=False)


def alike(bits):
    return {"00": 1, "01": METHOD["weight"]}.get(bits, 0)


def discard(bits):
    return bits == METHOD["dropped"]


def distance(scores, x, c):
    return METHOD["bias"] * c[:, 0] - scores


def quantile(records, weights):
    return np.quantile(records, METHOD["share"], axis=0)


def model(**params):
    comparator = Comparator(turn, alike=alike, discard=discard, distance=distance)
    return QKMeans(2, comparator=comparator, update=quantile, random_state=0, max_iter=2, **params)


@pytest.mark.parametrize("part", CHANGES)
def test_a_folder_refuses_a_change(part, tmp_path, monkeypatch):
    first = model(run_dir=tmp_path).fit(RECORDS).summary()
    assert model(run_dir=tmp_path).fit(RECORDS).summary()["usage"] == first["usage"]
    monkeypatch.setitem(METHOD, part, CHANGES[part])
    with pytest.raises(QkmError, match=r"different (comparator|update) content"):
        model(run_dir=tmp_path).fit(RECORDS)


@pytest.mark.parametrize("part", CHANGES)
def test_a_shared_engine_fits_a_change_afresh(part, tmp_path, monkeypatch):
    async def run():
        async with Engine(run_dir=tmp_path, seed=0) as engine:
            first = await model().afit(RECORDS, engine=engine)
            monkeypatch.setitem(METHOD, part, CHANGES[part])
            shared = await model().afit(RECORDS, engine=engine)
        async with Engine(seed=0) as engine:
            return first, shared, await model().afit(RECORDS, engine=engine)

    first, shared, fresh = anyio.run(run)
    assert shared.summary()["fit"] != first.summary()["fit"]
    assert shared.confidence_.tolist() == fresh.confidence_.tolist()
    assert shared.cluster_centers_.tolist() == fresh.cluster_centers_.tolist()


@pytest.mark.parametrize("part", COMPARATOR_PARTS)
def test_a_pickle_a_loaded_model_and_a_studys_check_notice_a_change(part, tmp_path, monkeypatch):
    def behaviour():
        return comparator_behaviour(as_custom_comparator(model().comparator, RECORDS), RECORDS)

    saved = pickle.dumps(model(run_dir=tmp_path).fit(RECORDS))
    loaded = QKMeans.load(tmp_path).set_params(comparator=model().comparator)
    assert len(loaded.predict(RECORDS)) == 8
    before = behaviour()
    monkeypatch.setitem(METHOD, part, CHANGES[part])
    with pytest.raises(QkmError, match=r"comparator has changed|differ in structure"):
        pickle.loads(saved).measure(RECORDS)
    with pytest.raises(QkmError, match="not the one"):
        loaded.predict(RECORDS)
    assert not same_angles(before, behaviour())


def test_an_update_that_changes_during_the_fit_is_refused(monkeypatch):
    def on_event(event):
        if event["event"] == "iteration":
            monkeypatch.setitem(METHOD, "share", 0.75)

    with pytest.raises(QkmError, match="update has changed"):
        QKMeans(2, update=quantile, engine_options=EngineOptions(on_event=on_event)).fit(RECORDS)


def test_a_loaded_model_asks_for_its_update_before_it_fits_again(tmp_path):
    QKMeans(2, update=quantile, run_dir=tmp_path, random_state=0).fit(RECORDS)
    loaded = QKMeans.load(tmp_path)
    with pytest.raises(QkmError, match=r"set_params\(update="):
        loaded.fit(RECORDS)
    assert len(loaded.set_params(update=quantile).fit(RECORDS).labels_) == 8
