"""Data and small helpers that many tests share."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import anyio
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from typer.testing import CliRunner

from qkm_runtime import Engine, EngineOptions
from qkm_runtime.cli.app import app
from qkm_runtime.data import builtin_dataset, standardize

ROOT = Path(__file__).parent.parent


def standardised(name, n_records=None):
    dataset = builtin_dataset(name, n_records)
    return standardize(dataset.features)[0], dataset.truth


def same_partition(a, b):
    a, b = list(a), list(b)
    return len(set(zip(a, b, strict=True))) == len(set(a)) == len(set(b))


def rotations(width):
    """Qubit i turns by parameter i, so rows of 0 and π spell known bit strings."""
    circuit = QuantumCircuit(width)
    for qubit, angle in enumerate(ParameterVector("t", width)):
        circuit.ry(angle, qubit)
    circuit.measure_all()
    return circuit


def spelling(numbers, width):
    return np.pi * ((np.asarray(numbers)[:, None] >> np.arange(width)) & 1)


def sample(backend, circuit, rows=None, *, shots=1024, seed=0, **options):
    async def run():
        async with Engine(backend, seed=seed, options=EngineOptions(**options)) as engine:
            return await engine.sample(circuit, rows, shots=shots)

    samples = anyio.run(run)
    return [samples.get_counts(row) for row in range(len(samples))]


def qkm(*arguments, code=0, stdin=None):
    result = CliRunner().invoke(app, list(map(str, arguments)), input=stdin, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def qkm_json(*arguments, stdin=None):
    return json.loads(qkm(*arguments, "--json", stdin=stdin).stdout)


def python(*arguments, cwd=None):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done


def query(run_dir, statement):
    with closing(sqlite3.connect(run_dir / "journal.sqlite", isolation_level=None)) as journal:
        return journal.execute(statement).fetchall()
