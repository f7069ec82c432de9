"""Joining and leaving a distributed launch."""

import os
import socket
import subprocess
import sys

import pytest

COUNT_THREADS = """
from pathlib import Path
from train.cluster.processes import join, leave

for step in (join, leave):
    step()
    print(sum("gloo" in name.read_text() for name in Path("/proc/self/task").glob("*/comm")))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the threads' names from /proc")
def test_leaving_stops_the_threads_that_could_abort_the_exit():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = {"WORLD_SIZE": "1", "RANK": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    output = subprocess.check_output([sys.executable, "-c", COUNT_THREADS], env=os.environ | launch)
    joined, left = map(int, output.split())
    assert joined > 0
    assert left == 0
