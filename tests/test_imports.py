import ast
import compileall
import gc
import importlib
import shutil
import sys
from pathlib import Path

import pytest

from qkm_runtime.utils.imports import import_lasting, lasting_imports
from tests.support import ROOT, python


def test_an_install_with_only_bytecode_imports(tmp_path):
    package = tmp_path / "qkm_runtime"
    shutil.copytree(ROOT / "qkm_runtime", package, ignore=shutil.ignore_patterns("__pycache__"))
    assert compileall.compile_dir(package, legacy=True, quiet=1)
    for source in [*package.rglob("*.py"), *package.rglob("*.pyi")]:
        source.unlink()
    script = (
        "import sys, qkm_runtime, qkm_runtime.cli, qkm_runtime.reports\n"
        "from qkm_runtime import QkmError\n"
        "from qkm_runtime.engine import RunSnapshot\n"
        "assert 'qiskit' not in sys.modules\n"
        "print(qkm_runtime.__file__)"
    )
    assert python("-c", script, cwd=tmp_path).stdout.strip().endswith("__init__.pyc")


@pytest.mark.parametrize("name", ["qkm_runtime", "qkm_runtime.engine", "qkm_runtime.reports"])
def test_a_package_loads_each_name_that_it_shows_to_type_checkers(name):
    package = importlib.import_module(name)
    tree = ast.parse(Path(package.__file__).read_text())
    (type_checking,) = [node for node in tree.body if isinstance(node, ast.If)]
    for statement in type_checking.body:
        module = importlib.import_module(statement.module)
        for alias in statement.names:
            assert getattr(package, alias.name) is getattr(module, alias.name)
    with pytest.raises(AttributeError, match="no attribute 'absent'"):
        _ = package.absent


def test_what_a_new_import_leaves_is_hidden_and_a_repeat_hides_no_more(tmp_path, monkeypatch):
    (tmp_path / "large_library.py").write_text("import gc\npaused = not gc.isenabled()\nkept = []")
    monkeypatch.syspath_prepend(tmp_path)
    import_lasting("large_library")
    later = []
    import_lasting("large_library")
    library = sys.modules.pop("large_library")

    walked = set(map(id, gc.get_objects()))
    assert library.paused
    assert id(library.kept) not in walked
    assert id(later) in walked


def test_the_collector_runs_again_after_an_import_that_fails():
    with pytest.raises(ImportError), lasting_imports():
        import no_such_library  # noqa: F401
    assert gc.isenabled()
