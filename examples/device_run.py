"""
A device run that is safe to leave alone
========================================

This script clusters iris on an IBM device, within a budget of QPU seconds::

    python examples/device_run.py ibm_kingston --run-dir runs/iris --budget 60

Whatever stops it, the same command goes on from the journal and pays for no job twice. It logs each
job, and its exit code says whether it finished, failed or can be resumed. To try it for free, name
``fake_kingston``. It is not run when the manual is built.
"""

import argparse
import logging
import sys

from sklearn.datasets import load_iris
from sklearn.preprocessing import StandardScaler

from qkm_runtime import QKMeans, QkmError, RunStoppedError

FAILED, STOPPED, INTERRUPTED = 1, 3, 130

log = logging.getLogger("device_run")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Cluster iris on an IBM device.")
    parser.add_argument("backend", help="such as ibm_kingston or least-busy; fake_kingston is free")
    parser.add_argument("--run-dir", default="runs/iris", help="the journal's folder")
    parser.add_argument("--budget", type=float, default=60, help="QPU seconds, over all attempts")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    logging.basicConfig(format="%(asctime)s %(message)s")
    # A line for each session, job, retry and iteration.
    logging.getLogger("qkm_runtime").setLevel(logging.INFO)

    features, species = load_iris(return_X_y=True)
    model = QKMeans(
        n_clusters=3,
        random_state=0,
        backend=arguments.backend,
        run_dir=arguments.run_dir,
        max_qpu_seconds=arguments.budget,
    )
    try:
        model.fit(StandardScaler().fit_transform(features), species)
    except KeyboardInterrupt:
        log.warning("Interrupted. Run the same command to go on.")
        return INTERRUPTED
    except RunStoppedError as stop:
        log.warning("%s", stop)
        return STOPPED
    except QkmError as error:
        log.error("%s", error)
        return FAILED

    summary = model.summary()
    usage = summary["usage"]
    print(f"{summary['backend']}: {summary['verdict']}")
    print(f"{usage['jobs']} jobs, {usage['qpu_seconds']:.1f} QPU seconds")
    return 0


if __name__ == "__main__":
    sys.exit(main())
