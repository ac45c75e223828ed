"""The real client against the stand-in: a long soak, and quotes for a device."""

import logging
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import anyio
import pytest

from qkm_runtime import Engine, EngineOptions, QKMeans
from tests.bench.data import records_and_k
from tests.bench.quality import PAPER
from tests.bench.speed import peak_megabytes
from tests.bench.targets import Figure
from tests.ibm.helpers import DEVICE, echo
from tests.standin import StandIn, guard, hurry
from tests.support import ROOT, standardised

JOBS, CALLERS = 10_000, 4
TENTH = JOBS // 10
KILLS = (1100, 1400, 1700, 2000)


@contextmanager
def service(folder):
    """As in the tests, nothing past loopback can be reached."""
    with StandIn() as ibm, pytest.MonkeyPatch.context() as patch:
        guard.install(patch.setattr)
        for name, value in (ibm.environment | {"XDG_DATA_HOME": folder}).items():
            patch.setenv(name, value)
        yield ibm


def soak():
    accepted, children = [], []

    def on_submit(_request):
        if len(ibm.jobs) > len(accepted):
            accepted.append(time.perf_counter())
            if len(accepted) in KILLS:
                children[-1].kill()

    with tempfile.TemporaryDirectory() as folder, service(folder) as ibm:
        # The stand-in's log would hold every body.
        ibm.requests, faults = deque(maxlen=20_000), ibm.faults
        faults.after("submit", on_submit, times=None)
        faults.random(0.2, seed=0)
        while not children or children[-1].returncode == -signal.SIGKILL:
            command = [sys.executable, "-m", "tests.bench.service", folder]
            children.append(subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True))
            output = children[-1].communicate()[0]
        assert children[-1].returncode == 0
        early, late, counted = map(float, output.split())
        first, last = (accepted[stop - 1] - accepted[stop - TENTH] for stop in (TENTH, JOBS))
        faulted = sum(bool(request.fault) for request in ibm.requests) / len(ibm.requests)
        rows = [
            ["Kills; requests with a fault", f"{len(children) - 1}; {faulted:.0%}"],
            ["Jobs completed", Figure(len(ibm.completed), ",", JOBS, JOBS)],
            ["Jobs sent", Figure(len(ibm.jobs), ",", most=JOBS)],
            ["Work done twice", Figure(len(ibm.repeated_work()), "d", most=0)],
            ["Our seconds over the bill", Figure(counted / ibm.billed_seconds, ".3f", 0.99, 1.01)],
            ["First and last thousand jobs, s", f"{first:.0f}, {last:.0f}"],
            ["Last over first", Figure(last / first, ".2f", most=1.5)],
            ["Peak MB at 3,000 jobs and at the end", f"{early:.0f}, {late:.0f}"],
            ["End over 3,000", Figure(late / early, ".2f", most=1.1)],
        ]
    return f"A soak of {JOBS:,} jobs, under a budget", ["", ""], rows


async def soak_client(folder):
    """Each `echo` checks its own counts, so a lost or mixed-up result fails the process."""
    peaks = []

    async def work_through(numbers):
        for number in numbers:
            await echo(engine, number)
            if number == 3 * TENTH:
                peaks.append(peak_megabytes())

    options = EngineOptions(
        mode="job", retry_delay=0.0002, max_job_executions=100, max_jobs_in_flight=CALLERS
    )
    engine = Engine(DEVICE, run_dir=Path(folder, "run"), max_qpu_seconds=1e6, options=options)
    async with engine, anyio.create_task_group() as tasks:
        for first in range(CALLERS):
            tasks.start_soon(work_through, range(first, JOBS, CALLERS))
    print(*peaks, peak_megabytes(), engine.usage["qpu_seconds"])


def quotes():
    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    rows, (records, _) = [], standardised("iris")
    for variant, submits in (("1:2", None), ("1:1", 5)):
        ratios = []
        for seed in range(10):
            with tempfile.TemporaryDirectory() as folder, service(folder) as ibm:
                ibm.latency, ibm.submits_a_minute = 4.5, submits
                model = QKMeans(variant=variant, backend="ibm_kingston", random_state=seed)
                model.set_params(engine_options=EngineOptions(retry_delay=0.001))
                quote = model.plan(records)["likely"]["qpu_seconds"]
                model.fit(records)
                ratios.append(ibm.billed_seconds / quote)
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        rows.append(
            [
                variant + ", five submits a minute" * bool(submits),
                Figure(median(ratios), ".2f", 0.7, 1.3),
                spread,
            ]
        )
    return (
        "Iris in a Session, with 4.5 s around each job: the bill over the quote",
        ["", "Median", "Ten seeds"],
        rows,
    )


def delay_bill():
    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    rows = []
    for name in ("iris", "wine", "aniso"):
        (records, k), ratios, delays = records_and_k(name), [], set()
        for seed in range(3):
            with tempfile.TemporaryDirectory() as folder, service(folder) as ibm:
                options = EngineOptions(retry_delay=0.001, mode="batch")
                model = QKMeans(
                    k, backend="ibm_kingston", random_state=seed, engine_options=options
                )
                likely = model.plan(records)["likely"]
                model.fit(records)
                each = likely["qpu_seconds"] / likely["jobs"]
                ratios.append(ibm.billed_seconds / (each * len(ibm.jobs)))
                delays |= {job.rep_delay for job in ibm.jobs}
        ratio, longest = Figure(median(ratios), ".2f", 0.75, 1.25), round(max(delays) * 1e6)
        rows.append([name, Figure(longest, "d", most=50), ratio])
    return "1:2 through the stand-in", ["", "Delay, µs", "Bill over quote, for as many jobs"], rows


def paper_cost():
    """Planned for the stand-in's device, since digits' circuits are too wide to simulate."""
    rows, settings = [], dict(PAPER, variant="1:1", max_iter=5, random_state=0)
    options = EngineOptions(tiling=settings.pop("tiling"), mode="batch")
    for name in ("wine", "breast cancer", "digits"):
        records, k = records_and_k(name)
        with tempfile.TemporaryDirectory() as folder, service(folder):
            model = QKMeans(k, backend="ibm_kingston", engine_options=options, **settings)
            likely = model.plan(records)["likely"]
        rows.append([name, f"{likely['qpu_seconds'] / 3600:.1f}", likely["iterations"]])
    return "The plan for the paper's 1:1", ["", "QPU hours", "Iterations"], rows


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    guard.install(setattr)
    hurry.install(setattr)
    anyio.run(soak_client, sys.argv[1])
