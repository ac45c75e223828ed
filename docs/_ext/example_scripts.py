"""Tell sphinx-gallery where, in which order and with which arguments to run the examples."""

import shutil
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"

# A script that is not named here comes last.
ORDER = [
    "hardware_experiment.py",
    "split_and_merge.py",
    "elbow_sweep.py",
    "two_rings.py",
    "anomaly_scores.py",
    "cosine_kmeans.py",
    "swap_test.py",
    "bell_test.py",
    "distance_estimate.py",
    "paper_study.py",
    "noise_study.py",
    "comparator_study.py",
    "device_run.py",
]
ARGUMENTS = {"noise_study.py": ["noise-study", "--seeds", "2"], "paper_study.py": ["1"]}


def position(script):
    """Return a script's place in the gallery."""
    name = Path(script).name
    return ORDER.index(name) if name in ORDER else len(ORDER)


def arguments(gallery_settings, script):
    """Return the command-line arguments of a script."""
    return ARGUMENTS.get(Path(script["src_file"]).name, [])


def copy_to_scratch_folder(app, config):
    """Have the scripts run in a temporary copy of their folder.

    A script runs where it lies. It would otherwise leave its files in the repository, and a study
    would reuse the results of an earlier build.
    """
    scratch = tempfile.TemporaryDirectory(prefix="qkm-gallery-")
    for path in [EXAMPLES / "README.rst", *EXAMPLES.glob("*.py")]:
        shutil.copy(path, scratch.name)
    config.sphinx_gallery_conf["examples_dirs"] = scratch.name
    app.connect("build-finished", lambda *_: scratch.cleanup(), priority=900)


def setup(app):
    """Register the extension with Sphinx."""
    # This must come before sphinx-gallery reads its settings, at the priority 10.
    app.connect("config-inited", copy_to_scratch_folder, priority=1)
    return {"parallel_read_safe": True}
