"""One process at a time in a folder, also on disks without locks and across nodes."""

import errno
import fcntl
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from openmm_committor import CommittorError
from openmm_committor.storage import lock
from openmm_committor.storage.folder import RunFolder


@pytest.fixture(params=["ENOSYS", "ENOLCK", "on one node only"])
def folder(request, tmp_path, monkeypatch):
    def flock(descriptor, operation):
        if number := getattr(errno, request.param, None):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 1.0)
    return RunFolder(tmp_path)


def enter(folder):
    with folder.locked():
        lock.confirm_held()


def test_a_live_process_keeps_others_out(folder):
    with folder.locked(), ThreadPoolExecutor(1) as other:
        assert other.submit(folder.in_use).result()
        with pytest.raises(CommittorError, match="another process is running"):
            other.submit(enter, folder).result()
        lock.confirm_held()
    assert not folder.in_use()


def test_a_job_killed_on_another_node_does_not_block_its_resubmission(folder, caplog):
    path = folder.path / ".lock.lease"
    with folder.locked():
        text = path.read_text()
    assert socket.gethostname() in text
    path.write_text(text.replace(socket.gethostname(), "another-node"))
    folder.check_usable()
    enter(folder)
    assert "whether it is still alive" in caplog.text and not folder.in_use()


def test_a_suspended_job_whose_folder_was_taken_writes_no_more(folder):
    taken, done = threading.Event(), threading.Event()

    def take_over():
        (folder.path / ".lock.lease").unlink()
        with folder.locked():
            taken.set()
            done.wait()

    with folder.locked(), ThreadPoolExecutor(1) as other:
        other.submit(take_over)
        try:
            assert taken.wait(60)
            with pytest.raises(CommittorError, match="lost its hold"):
                lock.confirm_held()
        finally:
            done.set()
