"""An inter-process lock on a folder, which is freed even if its holder is killed.

It is an flock where the file system has them, and otherwise a lease: a file renewed by a heartbeat.
"""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from queueing.errors import InputError

# Never change this: filelock refuses to share a lease between releases that disagree on its duration.
LEASE_SECONDS = 30.0
# The errors of a file system without flock. 524 is Linux's internal ENOTSUPP.
_NO_FLOCK_ERRORS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)


@contextmanager
def locked(
    folder: Path, *, wait: bool = True, on_wait: Callable[[], None] = lambda: None
) -> Iterator[Callable[[], None]]:
    """Hold the folder's lock. If it is taken, call `on_wait` and block, or without `wait` raise.

    Yields a function that raises if the lock was lost, as when a suspended process's lease has expired.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = _make_lock(folder)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        is_lease = isinstance(lock, SoftFileLease)
        if wait or is_lease:
            on_wait()
        # Even without `wait`, outlast a lease: only its expiry shows that a holder on another node has died.
        expiry_seconds = 1.2 * LEASE_SECONDS if is_lease else 0
        try:
            lock.acquire(timeout=-1 if wait else expiry_seconds, poll_interval=0.2)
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


def _make_lock(folder: Path) -> BaseFileLock:
    """Return an flock if a trial shows that the file system supports it, and otherwise a lease."""
    lock = FileLock(folder / ".lock", fallback_to_soft=False)
    try:
        with lock.acquire(timeout=0):
            return lock
    except Timeout:
        return lock
    except OSError as error:
        if error.errno not in _NO_FLOCK_ERRORS:
            raise
    return SoftFileLease(
        folder / ".lease", lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 10
    )
