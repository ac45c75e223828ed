"""Write a run's supplement into a folder, from its journal alone."""

import json
import os
import tempfile
from contextlib import closing, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from qkm_runtime.devices.backends import is_real
from qkm_runtime.engine import Archive, Job, library_versions
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.exporting.counts import CountsWriter
from qkm_runtime.exporting.datasets import Datasets
from qkm_runtime.exporting.page import JOB_COLUMNS, SOURCES, supplement_page
from qkm_runtime.exporting.tables import write_table
from qkm_runtime.reports.tables import job_state
from qkm_runtime.runs.stored import StoredRun

SETTINGS_FILE = "settings.json"
_FORMAT = 1
# A supplement is made to be published, and these name the user's account or machine.
_PRIVATE_OPTIONS = ("account", "instance", "cache_dir")


def export_run(run_dir: str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> Path:
    """Write a run's counts, jobs, circuits, data and settings as plain files.

    It needs no network and changes nothing in the journal. `README.html` describes the files.

    Args:
        run_dir: The folder of a fit, a Sampler, an Engine or a checkup, finished or not.
        out: The folder to write, which is `export` inside `run_dir` by default. An earlier export
            there is replaced, and no other file is touched.

    Returns:
        The absolute path of that folder.

    Raises:
        QkmError: `run_dir` holds no sound run, or `out` cannot take the files.

    Examples:
        >>> import tempfile
        >>> from qkm_runtime import QKMeans, export_run
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model = QKMeans(2, run_dir=folder, random_state=0).fit([[0], [1], [8], [9]])
        ...     sorted(path.name for path in export_run(folder).glob("*.csv"))
        ['counts.csv', 'jobs.csv']
    """
    if isinstance(run_dir, str | os.PathLike) and Path(run_dir, "study.json").is_file():
        raise InputError(
            f"{run_dir} holds a study, which stores no counts. To export those of one of its runs, "
            "fit it again with a run_dir."
        )
    if out is not None and not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be a folder's path; got {out!r}.")
    run = StoredRun(run_dir)
    folder = run.folder / "export" if out is None else Path(out).expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and an export needs a folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The files are moved in only when all are written, so a failure leaves the old ones whole.
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as scratch:
            files = _write_files(run, Path(scratch))
            _move_files(files, Path(scratch), folder)
    except OSError as error:
        raise QkmError(f"The export could not be written to {folder}: {error}.") from error
    return folder


def _write_files(run: StoredRun, folder: Path) -> list[str]:
    """Write the supplement into an empty folder, and return the files' relative paths."""
    source = _source_of_counts(run)
    notes = _notes_on_run(run, source)

    def note(sentence: str) -> None:
        if sentence not in notes:
            notes.append(sentence)

    columns_by_job = {
        job.tag: {"job": job.id, "source": source} for job, _ in run.jobs if job.state == "done"
    }
    with closing(Archive(run.folder, list(columns_by_job))) as archive:
        if not archive.request_keys:
            note("No job has given counts yet.")
        if archive.fact("bills_estimated"):
            note("Some bills came in resource units alone, so their seconds are estimates.")
        datasets = Datasets(archive, run, folder, note)
        for fit in run.fits:
            # The cells of the user's file take more memory than all that is still to be written.
            fit.notes.pop("dataset", None)
        delays = CountsWriter(archive, folder, datasets, columns_by_job, note).write()
        seed = archive.fact("seed")

    backend = run.device or run.backend
    jobs = [
        _describe_job(job, seconds)
        | {"backend": backend, "source": source, "rep_delay": delays.get(job.tag)}
        for job, seconds in run.jobs
    ]
    rows = [[job[name] for name in JOB_COLUMNS] for job in jobs]
    write_table(folder / "jobs.csv", list(JOB_COLUMNS), rows)

    files = sorted([*_files_in(folder), "README.html", SETTINGS_FILE])
    provenance = run.provenance or {}
    options = run.engine_options
    settings = {
        "export_format": _FORMAT,
        "backend": backend,
        "source": source,
        "state": run.state,
        "notes": notes,
        "started": _as_utc(provenance.get("started")),
        "calibrated": provenance.get("calibrated"),
        "versions": provenance.get("versions"),
        "exported_with": library_versions(),
        "engine_seed": seed,
        "engine_options": {name: options[name] for name in options if name not in _PRIVATE_OPTIONS},
        "max_qpu_seconds": run.max_qpu_seconds,
        "usage": asdict(run.usage),
        **datasets.descriptions,
        "checkup": run.checkup and (run.checkup.result or run.checkup.settings.get("so_far")),
        "files": files,
    }
    (folder / SETTINGS_FILE).write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
    supplement_page(settings).write(folder / "README.html")
    return files


def _source_of_counts(run: StoredRun) -> str:
    """Return the key of `SOURCES` that says where a run's counts came from."""
    if run.is_mock:
        return "random data"
    if not is_real(run.backend or "") or run.engine_options.get("rehearse"):
        return "simulation"
    return "device"


def _notes_on_run(run: StoredRun, source: str) -> list[str]:
    notes = []
    if source == "random data":
        notes.append(SOURCES[source].format(backend=run.device))
    # An Engine does not mark its end, so only a run with tasks is known to be unfinished.
    if run.live or (not run.finished and (run.tasks or run.checkup)):
        notes.append(f"This run is {run.state}. The files hold what it has measured so far.")
    for fit in run.fits:
        number = run.fit_numbers[fit.id]
        warnings = fit.summary["warnings"] if fit.summary else {}
        notes += [f"Fit {number}: {message}" for message in warnings.values()]
    return notes


def _describe_job(job: Job, qpu_seconds: float) -> dict[str, Any]:
    return asdict(job) | {
        "job": job.id,
        "state": job_state(job),
        "created": _as_utc(job.created),
        "started": _as_utc(job.started),
        "ended": _as_utc(job.ended),
        "forecast_seconds": round(job.forecast, 6),
        "billed_seconds": job.seconds,
        "qpu_seconds": round(qpu_seconds, 6) if job.id else 0,
    }


def _as_utc(unix_time: float | None) -> str | None:
    if unix_time is None:
        return None
    return datetime.fromtimestamp(unix_time, UTC).isoformat(timespec="milliseconds")


def _files_in(folder: Path) -> list[str]:
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]


def _move_files(files: list[str], scratch: Path, folder: Path) -> None:
    """Move the new files into the folder, in place of those of an earlier export."""
    earlier = _files_of_earlier_export(folder)
    in_the_way = [name for name in files if name not in earlier and (folder / name).exists()]
    if in_the_way:
        raise InputError(
            f"{folder} has a {in_the_way[0]} that no export wrote, and it is never overwritten. "
            "Choose another folder."
        )
    for name in earlier.difference(files):
        (folder / name).unlink()
        with suppress(OSError):
            # This removes only folders that are now empty.
            os.removedirs((folder / name).parent)
    # The list of files goes first, so that an export which is cut short can still be replaced.
    for name in sorted(files, key=lambda name: name != SETTINGS_FILE):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / name).replace(folder / name)


def _files_of_earlier_export(folder: Path) -> set[str]:
    """Return the files inside the folder that its `settings.json` lists as an export's."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        settings = json.loads((folder / SETTINGS_FILE).read_text(encoding="utf-8"))
        if "export_format" in settings:
            return set(settings["files"]).intersection(_files_in(folder))
    return set()
