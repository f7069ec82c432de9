"""Make sure that every process sees the files that the first one wrote."""

import socket
import sys
import time
import uuid
from pathlib import Path

from queueing.errors import InputError
from queueing.files import stamp
from train.cluster.processes import from_main, gather, is_distributed, is_main_process

# An NFS client remembers an old file, or that there was none, for up to 60 seconds.
PATIENCE_SECONDS = 70.0
_QUIET_SECONDS = 5.0


def require_shared(folder: Path) -> None:
    """Refuse a folder that is not the same one on every node."""
    if not is_distributed():
        return
    probe = from_main(lambda: _write_probe(folder))
    try:
        await_files(probe, folder)
    finally:
        if is_main_process():
            probe.unlink(missing_ok=True)


def await_files(path: Path, name: Path | None = None) -> None:
    """Wait until a file, or a folder's files, are on every process as they are on the first."""
    if not is_distributed():
        return
    stamps = from_main(lambda: {file: stamp(file) for file in [path, *path.rglob("*")] if file.is_file()})
    seen = _wait_for(stamps, name or path)
    for rank, (host, is_seen) in enumerate(gather((socket.gethostname(), seen))):
        if not is_seen:
            raise InputError(
                f"Process {rank} on {host} does not see what the first process wrote in {name or path}. "
                "Put run_dir on a file system that all nodes share."
            )


def _write_probe(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    probe = folder / f".probe-{uuid.uuid4().hex}"
    probe.write_text(probe.name)
    return probe


def _wait_for(stamps: dict[Path, str | None], name: Path) -> bool:
    start, has_spoken = time.monotonic(), False
    while not _all_match(stamps):
        waited = time.monotonic() - start
        if waited > PATIENCE_SECONDS:
            return False
        if waited > _QUIET_SECONDS and not has_spoken:
            print(f"Waiting for {name} to appear on {socket.gethostname()}.", file=sys.stderr, flush=True)
            has_spoken = True
        time.sleep(0.2)
    return True


def _all_match(stamps: dict[Path, str | None]) -> bool:
    try:
        return all(file.parent.is_dir() and stamp(file) == expected for file, expected in stamps.items())
    except OSError:  # such as a stale NFS handle
        return False
