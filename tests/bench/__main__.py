"""`make bench`: each target as measured in this run. Names after it choose sections."""

import os
import platform
import sys
import tempfile
import time
import traceback

from rich.console import Console

from qkm_runtime.reports.text_table import table
from tests.bench import (
    comparators,
    correction,
    export,
    kernel,
    landmarks,
    margins,
    methods,
    optima,
    quality,
    service,
    simulation,
    speed,
)

SECTIONS = {
    "assignment": speed.one_assignment,
    "fit": speed.tiled_fit,
    "growth": speed.growth,
    "cores": speed.two_cores,
    "export": export.memory,
    "rows": simulation.rows,
    "paths": simulation.fits,
    "rough": simulation.roughness,
    "margins": margins.calibrated,
    "margins-rough": margins.rough,
    "optima": optima.calibrated,
    "optima-rough": optima.rough,
    "optima-held-out": optima.held_out,
    "target": optima.half_the_time,
    "label-error": optima.small_label_error,
    "grid": optima.many_clusters,
    "bad-starts": margins.with_bad_starts,
    "embeddings": margins.embeddings,
    "saving": margins.saving,
    "comparators": comparators.side_by_side,
    "one-qubit": comparators.one_qubit,
    "examples": methods.examples,
    "lhc": methods.lhc,
    "delay-bill": service.delay_bill,
    "paper-cost": service.paper_cost,
    "margins-confidence": margins.confidence,
    "held-out": margins.held_out,
    "landmarks": landmarks.targets,
    "kernel": kernel.cost,
    "kernel-speed": kernel.speed,
    "sampler-costs": kernel.habits,
    "mitigate": correction.kernels,
    "mitigate-random": correction.random_circuits,
    "tile-check": correction.tile_check,
    "quotes": service.quotes,
    "soak": service.soak,
    "ideal": quality.without_noise,
    "kingston": quality.on_kingston,
    "confidence": quality.confidence,
    "devices": quality.other_devices,
    "harder": quality.harder_data,
    "methods": quality.each_method,
}


def main(names):
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()!r}. The sections: {', '.join(SECTIONS)}.")
    console = Console(width=160)
    console.print(f"{platform.machine()}, {os.cpu_count()} cores. All of it is simulated.")
    failed = []
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        for name in names or SECTIONS:
            if not meets_targets(name, console):
                failed.append(name)
            console.print(f"Finished `{name}` after {(time.monotonic() - began) / 60:.1f} minutes.")
    if failed:
        sys.exit(f"These sections missed a target, or stopped with an error: {' '.join(failed)}")
    console.print("Every target was met.")


def meets_targets(name, console):
    """Run a section and show its table. An error is shown too, so that later sections still run."""
    try:
        title, header, rows = SECTIONS[name]()
    except Exception:
        traceback.print_exc()
        return False
    console.print(table(title, header, rows))
    return all(getattr(cell, "met", True) for row in rows for cell in row)


if __name__ == "__main__":
    main(sys.argv[1:])
