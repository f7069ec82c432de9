"""A lock on a folder that a killed holder never keeps, on any file system."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from queueing.errors import InputError

# Every release must agree on this, or filelock refuses to share a lease.
LEASE_SECONDS = 30.0
# How a file system says that it has no flock. 524 is the kernel's own "not supported".
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)


@contextmanager
def locked(
    folder: Path, *, wait: bool = True, on_wait: Callable[[], None] = lambda: None
) -> Iterator[Callable[[], None]]:
    """Hold the folder's lock. If another process has it, call `on_wait` and wait, or refuse.

    It yields a check that the lock is still held, as a process that was suspended may have lost its lease.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = _lock_for(folder)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        is_lease = isinstance(lock, SoftFileLease)
        if wait or is_lease:
            on_wait()
        # Only time tells a live holder of a lease from a dead one on another node.
        patience = 1.2 * LEASE_SECONDS if is_lease else 0
        try:
            lock.acquire(timeout=-1 if wait else patience, poll_interval=0.2)
        except Timeout:
            raise InputError(
                f"Another run is working in {folder}. Wait for it, or set another run_dir."
            ) from None

    def require_held() -> None:
        if isinstance(lock, SoftFileLease) and not (lock.owner and lock.owner.token == lock.token):
            raise InputError(f"This run stalled, and another has since worked in {folder}. Run it again.")

    try:
        yield require_held
    finally:
        lock.release()


def _lock_for(folder: Path) -> BaseFileLock:
    """flock, which ends with its process. Without it, a marker file that its holder must keep renewing."""
    lock = FileLock(folder / ".lock", fallback_to_soft=False)
    try:
        with lock.acquire(timeout=0):
            return lock
    except Timeout:
        return lock
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    return SoftFileLease(
        folder / ".lease", lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 10
    )
