"""The manual's examples run, in order, in an empty folder, with the stand-in as IBM.

A `text` block shows what the example above it prints, and `...` stands for anything left out.
"""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import openpyxl
import pytest
from typer.core import TyperOption
from typer.main import get_command

import qkm_runtime
from qkm_runtime import reports, studies
from qkm_runtime.cli.app import app
from qkm_runtime.data import builtin_dataset
from tests.support import ROOT, qkm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|csv|sh|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FILES = {"toml": "study.toml", "csv": "shops.csv"}
PACKAGES = [qkm_runtime, reports, studies]
CLASSES = [
    "QKMeans",
    "QKernelKMeans",
    "DeltaKMeans",
    "Comparator",
    "Sampler",
    "Engine",
    "EngineOptions",
]


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return BLOCK.findall(page.read_text())


def shows(block, printed):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(f"...{block.strip()}...", printed, flags)


def test_shown_output_must_be_printed():
    assert shows("Kept k=2,\n... SSE", "Done. Kept k=2, for its SSE.")
    assert not shows("Kept k=3", "Kept k=2")


def write_spreadsheet():
    iris, book = builtin_dataset("iris"), openpyxl.Workbook()
    book.active.append([*iris.feature_names, "Species"])
    for record, species in zip(iris.features[::3].tolist(), iris.truth[::3], strict=True):
        book.active.append([*record, species])
    book.save("plants.xlsx")


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=page_id)
def test_the_examples_run(page, ibm, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_spreadsheet()
    ran, printed = 0, ""
    for language, code in blocks(page):
        if language in FILES:
            Path(FILES[language]).write_text(code)
        elif language == "text":
            assert shows(code, printed), printed
        elif language == "python":
            capsys.readouterr()
            exec(code, {"__name__": "__main__"})
            ran, printed = ran + 1, capsys.readouterr().out
        else:
            printed = ""
            for line in (line for line in code.splitlines() if line.startswith("qkm ")):
                printed += qkm(*shlex.split(line, comments=True)[1:]).output
                ran += 1
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def names_in_reference():
    spans = re.findall(r"`([^`]+)`", (ROOT / "docs/reference.md").read_text())
    return set(re.findall(r"[\w-]+", " ".join(spans)))


def test_the_reference_names_everything_that_is_exported():
    names = {name for package in PACKAGES for name in package.__all__}
    assert names - names_in_reference() == set()


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.__name__)
def test_the_api_pages_show_everything_that_is_exported(package):
    pages = "".join(page.read_text() for page in (ROOT / "docs/api").glob("*.md"))
    assert [name for name in package.__all__ if f":: {package.__name__}.{name}" not in pages] == []


@pytest.mark.parametrize("name", CLASSES)
def test_each_parameter_is_in_the_reference_and_in_its_docstring(name):
    public_class = getattr(qkm_runtime, name)
    parameters = set(inspect.signature(public_class).parameters)
    described = set(re.findall(r"^ +(\w+): ", public_class.__doc__, re.MULTILINE))
    assert parameters - names_in_reference() == set()
    assert parameters - described == set()


def test_the_reference_names_every_command_and_flag():
    names = set()
    for name, command in get_command(app).commands.items():
        names.add(name)
        for flag in command.params:
            if isinstance(flag, TyperOption):
                names.update(flag.opts, flag.secondary_opts)
    assert names - names_in_reference() == set()


def test_the_reference_names_every_key_of_a_summary_and_a_plan():
    records = [[0, 0], [0, 1], [5, 5], [5, 6]]
    model = qkm_runtime.QKMeans(2, random_state=0)
    summary = model.fit(records).summary()
    keys = {*model.plan(records), *summary, *summary["iterations"][0], *summary["circuit"]}
    assert keys - names_in_reference() == set()
