import gc
import sys

import pytest

from qkm_runtime.utils.imports import import_lasting, lasting_imports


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
