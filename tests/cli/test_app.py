"""What all commands share: their errors, their start-up and their output."""

import os
import subprocess
import sys

import pytest
from rich.text import Text

from qkm_runtime import __version__
from tests.support import python, qkm


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "irs"], "Did you mean 'iris'"),
        (["fit", "iris", "-k", 200], "more than the number of records"),
        (["fit", "iris", "--backend", "fake_nowhere"], "qkm backends"),
        (["fit", "iris", "--shots", "-3"], "shots must be"),
        (["fit", "iris", "--noise-scale", 2], "aer is not one"),
        (["fit", "iris", "--mode", "fast"], "mode must be one of"),
        (["fit", "iris", "--sampler-options", "{"], "JSON object"),
        (["fit", "iris", "--sampler-options", '{"twirl": 1}'], "not valid for IBM's Sampler"),
        (["fit", "iris", "--out", "no/such/folder.csv"], "folder"),
        (["plan", "wine", "--variant", "1:k", "--backend", "fake_quito"], "needs 6 qubits"),
        (["status", "nowhere"], "holds no run"),
        (["resume", "nowhere"], "holds no run"),
        (["report", "nowhere"], "holds no run"),
        (["paper", "elbo"], "Did you mean 'elbow'"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(arguments, message):
    result = qkm(*arguments, code=2)
    assert message in result.stderr
    assert not result.stdout


@pytest.mark.parametrize(
    ("arguments", "output"),
    [(["--help"], "Usage"), (["--version"], __version__), (["fit", "--help"], "Usage")],
)
def test_help_and_version_do_not_import_qiskit(arguments, output):
    done = python("-X", "importtime", "-m", "qkm_runtime", *arguments)
    assert output in done.stdout
    assert "typer" in done.stderr
    assert "| qiskit" not in " ".join(done.stderr.split())


def test_quick_commands_load_no_heavy_library(birds):
    qkm("fit", "birds.csv", "-k", 4, "--run-dir", "run")
    script = """
import sys
from typer.testing import CliRunner
from qkm_runtime.cli.app import app

commands = ["status run", "runs .", "fit brids.csv", "predict run brids.csv", "resume rnu"]
print([CliRunner().invoke(app, command).exit_code for command in commands])
print({"qiskit", "sklearn", "matplotlib"} & set(sys.modules))
"""
    assert python("-c", script).stdout.splitlines() == ["[0, 0, 2, 2, 2]", "set()"]


def test_a_normal_run_gives_no_warning_of_any_kind():
    arguments = ["fit", "blobs3", "--backend", "fake_quito", "--seed", 0]
    assert "Warning" not in python("-W", "always", "-m", "qkm_runtime", *arguments).stderr


def test_output_fits_80_columns_and_cuts_nothing(birds, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    for command in (
        "fit birds.csv -k 2-4 --backend fake_quito --run-dir run",
        "plan birds.csv -k 4 --backend fake_quito",
        "status run",
        "circuit wine --variant 1:1",
    ):
        shown = Text.from_ansi(qkm(*command.split()).stdout).plain
        assert max(map(len, shown.splitlines())) <= 80
        assert "…" not in shown


@pytest.mark.slow
def test_a_console_that_lacks_a_character_loses_no_result(birds, tmp_path):
    table = tmp_path / "birds.csv"
    table.write_text(table.read_text().replace("beak", "喙"), encoding="utf-8")
    command = [sys.executable, "-m", "qkm_runtime", "fit", "birds.csv", "-k4", "--out", "out.csv"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert done.returncode == 0, done.stderr
    assert "喙" in (tmp_path / "out.csv").read_text(encoding="utf-8")
