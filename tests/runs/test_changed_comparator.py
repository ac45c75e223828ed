"""A custom comparator that changes is refused, and is never given another's counts."""

import pickle
from types import SimpleNamespace

import anyio
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from sklearn.base import clone

from qkm_runtime import Comparator, Engine, EngineOptions, QKMeans, QkmError

pytestmark = pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")

_NOISE = np.random.default_rng(0).normal(0, 0.05, (12, 2))
RECORDS = np.repeat([[0.0, 0.0], [1.5, 1.5]], 6, axis=0) + _NOISE
GAIN = 1.0


def turning(factor=1.0):
    circuit = QuantumCircuit(2)
    for qubit, angle in enumerate(ParameterVector("t", 2)):
        circuit.ry(factor * angle, qubit)
    return circuit.measure_all(inplace=False)


def with_global_gain(x, c):
    return GAIN * (x - c)


def difference(x, c):
    return x - c


def with_helper(x, c):
    return difference(x, c)


def model(comparator, **params):
    return QKMeans(2, comparator=comparator, random_state=0, max_iter=2, **params)


@pytest.fixture(params=["closure", "global", "object", "helper", "circuit"])
def changing(request, monkeypatch):
    """A comparator, and a function that changes what it does."""
    gain = 1.0
    holder = SimpleNamespace(gains=np.ones(2))
    functions = {
        "closure": lambda x, c: gain * (x - c),
        "global": with_global_gain,
        "object": lambda x, c: holder.gains * (x - c),
        "helper": with_helper,
        "circuit": lambda x, c: x - c,
    }
    comparator = Comparator(turning(), functions[request.param])

    def change():
        nonlocal gain
        gain = 4.0
        holder.gains[1] = 4.0
        monkeypatch.setitem(globals(), "GAIN", 4.0)
        monkeypatch.setitem(globals(), "difference", lambda x, c: 4.0 * (x - c))
        if request.param == "circuit":
            comparator.circuit = turning(4.0)

    return comparator, change


def test_predict_refuses_a_changed_comparator(changing):
    comparator, change = changing
    fitted = model(comparator).fit(RECORDS)
    assert fitted.predict(RECORDS).tolist() == fitted.labels_.tolist()
    change()
    with pytest.raises(QkmError, match="comparator has changed"):
        fitted.predict(RECORDS)
    with pytest.raises(QkmError, match="comparator has changed"):
        fitted.score(RECORDS)


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, shape: rng.normal(0, 0.01, shape),
        lambda rng, shape: rng.normal(0, 0.01),
        lambda rng, shape: 0.05 * (rng.random(shape) < 0.2),
    ],
    ids=["each angle", "each call", "some angles"],
)
def test_predict_refuses_a_random_function_only_once_it_has_changed(noise):
    rng = np.random.default_rng(0)
    gain = 1.0
    comparator = Comparator(turning(), lambda x, c: gain * (x - c) + noise(rng, x.shape))
    fitted = model(comparator).fit(RECORDS)
    for _ in range(5):
        assert fitted.predict(RECORDS).tolist() == fitted.labels_.tolist()
    gain = 1.5
    with pytest.raises(QkmError, match="comparator has changed"):
        fitted.predict(RECORDS)


def test_a_pickle_refuses_a_function_whose_module_has_changed(monkeypatch):
    saved = pickle.dumps(model(Comparator(turning(), with_global_gain)).fit(RECORDS))
    monkeypatch.setitem(globals(), "GAIN", 4.0)
    with pytest.raises(QkmError, match="comparator has changed"):
        pickle.loads(saved).predict(RECORDS)


def test_a_clone_is_fitted_with_the_function_as_it_is_now(changing, tmp_path):
    comparator, change = changing
    fitted = model(comparator, run_dir=tmp_path).fit(RECORDS)
    change()
    with pytest.raises(QkmError, match="different comparator content"):
        clone(fitted).fit(RECORDS)
    assert len(clone(fitted).set_params(run_dir=None).fit(RECORDS).predict(RECORDS)) == 12


def test_a_change_during_the_fit_is_refused(changing):
    comparator, change = changing
    options = EngineOptions(on_event=lambda event: event["event"] == "iteration" and change())
    with pytest.raises(QkmError, match="comparator has changed"):
        model(comparator, engine_options=options).fit(RECORDS)


def test_a_function_that_dithers_its_angles_can_predict():
    rng = np.random.default_rng(0)
    comparator = Comparator(turning(), lambda x, c: x - c + rng.normal(0, 0.01, x.shape))
    fitted = model(comparator).fit(RECORDS)
    assert fitted.predict(RECORDS).tolist() == fitted.labels_.tolist()


def tiny(gain):
    """A comparator whose angles all round to zero, and whose circuit scales them up."""
    return Comparator(turning(1e9), lambda x, c: gain * 1e-9 * (x - c))


def test_a_folder_tells_tiny_angles_apart(tmp_path):
    model(tiny(1), run_dir=tmp_path).fit(RECORDS)
    with pytest.raises(QkmError, match="different comparator content"):
        model(tiny(2), run_dir=tmp_path).fit(RECORDS)
    with pytest.raises(QkmError, match="not the one"):
        QKMeans.load(tmp_path).set_params(comparator=tiny(2)).predict(RECORDS)
    assert len(QKMeans.load(tmp_path).set_params(comparator=tiny(1)).predict(RECORDS)) == 12


@pytest.mark.parametrize(("gain", "records"), [(0.1, RECORDS), (1, np.roll(RECORDS, 3, axis=0))])
def test_a_shared_engine_tells_tiny_angles_apart(tmp_path, gain, records):
    async def run():
        async with Engine(run_dir=tmp_path, seed=0) as engine:
            await model(tiny(1)).afit(RECORDS, engine=engine)
            shared = await model(tiny(gain)).afit(records, engine=engine)
        async with Engine(seed=0) as engine:
            return shared, await model(tiny(gain)).afit(records, engine=engine)

    shared, fresh = anyio.run(run)
    assert shared.labels_.tolist() == fresh.labels_.tolist()
    assert shared.confidence_.tolist() == fresh.confidence_.tolist()
