import errno
import os
import shutil
import socket
import time

import pytest

from queueing import InputError
from train.cluster import locks
from train.cluster.locks import locked

pytestmark = pytest.mark.slow


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)


def test_a_run_killed_on_another_node_does_not_block_its_resume(no_flock, tmp_path, monkeypatch):
    with monkeypatch.context() as other_node:
        other_node.setattr(socket, "gethostname", lambda: "node17")
        with locked(tmp_path / "live"):
            shutil.copytree(tmp_path / "live", tmp_path / "killed")  # what kill -9 leaves
    assert "node17" in (tmp_path / "killed/.lease").read_text()
    (tmp_path / "killed/.lock").write_text("4321\nnode17\n")  # and what it left in the first release
    with locked(tmp_path / "killed", wait=False):
        assert "node17" not in (tmp_path / "killed/.lease").read_text()


def test_a_live_run_keeps_its_lease(no_flock, tmp_path):
    with locked(tmp_path):
        time.sleep(locks.LEASE_SECONDS)
        with pytest.raises(InputError, match="Another run is working"), locked(tmp_path, wait=False):
            pass
