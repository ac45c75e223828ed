"""A folder whose file system cannot lock files is refused with advice that helps."""

import errno
import os
import sqlite3

import pytest

from qkm_runtime import QKMeans, QkmError

RECORDS = [[0, 0], [0, 1], [5, 5], [5, 6]]


def assert_advises_another_folder(folder):
    with pytest.raises(QkmError, match=r"file locks.*another folder") as caught:
        QKMeans(2, run_dir=folder).fit(RECORDS)
    assert "disk is full" not in str(caught.value)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_that_cannot_be_locked(tmp_path, monkeypatch, code):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    assert_advises_another_folder(tmp_path)


# What SQLite makes of ENOSYS and of ENOLCK, when it locks its file.
@pytest.mark.parametrize(
    ("name", "message"),
    [("SQLITE_IOERR_LOCK", "disk I/O error"), ("SQLITE_BUSY", "database is locked")],
)
def test_a_journal_that_sqlite_cannot_lock(tmp_path, monkeypatch, name, message):
    def connect(*arguments, **options):
        error = sqlite3.OperationalError(message)
        error.sqlite_errorname = name
        raise error

    monkeypatch.setattr(sqlite3, "connect", connect)
    assert_advises_another_folder(tmp_path)
