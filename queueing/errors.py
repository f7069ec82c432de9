"""The exceptions that users catch, and the checks for their mistakes.

How to install what is missing.
"""

import difflib
import math
import shlex
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import metadata
from numbers import Integral, Real

# A message that is longer quotes an outsize value. Its start has the cause, and its end the fix.
_LONGEST_MESSAGE, _KEPT_START, _KEPT_END = 1_000, 250, 250
# difflib takes time that grows with the square of a name's length.
_COMPARED = 200


class InputError(ValueError):
    """A mistake the user can fix. The message names the cause and the fix.

    >>> from queueing import InputError, preset
    >>> try:
    ...     preset("two_clas")
    ... except InputError as error:
    ...     print(error)
    queue: 'two_clas' is not known. Did you mean 'two_class'?
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        if len(message := str(self)) > _LONGEST_MESSAGE:
            self.args = (" ".join(f"{message[:_KEPT_START]} [...] {message[-_KEPT_END:]}".split()),)


class LimitError(InputError):
    """A file is past a limit whichever of its columns are read, so a second reading would only waste time."""


class LeaseLost(RuntimeError):
    """A claim on a `SharedScheduler` no longer holds, and the call changed nothing. Go on to the next job.

    The job has gone to another claim, was given back or cancelled, or has been completed already.

    >>> from queueing import InputError, LeaseLost
    >>> issubclass(LeaseLost, InputError)
    False
    """


class StorageError(OSError):
    """A `SharedScheduler` could not use its database, as when a disk is full or a connection is lost.

    No earlier call is undone, and this one is safe to make again. The message holds no password.

    >>> from queueing import InputError, StorageError
    >>> issubclass(StorageError, InputError)
    False
    """


@contextmanager
def suppress_unless_limit() -> Iterator[None]:
    """Suppress an `InputError` that a reading of fewer columns might not meet."""
    try:
        yield
    except LimitError:
        raise
    except InputError:
        pass


def suggest(name: object, options: Iterable[object]) -> str:
    """A sentence that offers the nearest option, or lists the first few."""
    names = {str(option).casefold(): str(option) for option in options}
    if nearest := difflib.get_close_matches(str(name)[:_COMPARED].casefold(), names, n=1):
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from: {', '.join(list(names.values())[:12])}{', ...' if len(names) > 12 else ''}."


def listed(names: Iterable[object], most: int = 8) -> str:
    """Such as "'a', 'b' and 'c'", or "'a', 'b' and 40 more"."""
    quoted = [repr(str(name)[:60]) for name in names]
    if len(quoted) > most:
        return f"{', '.join(quoted[: most - 1])} and {len(quoted) - most + 1:,} more"
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def require_choice(key: str, value: object, options: Iterable[object]) -> None:
    options = list(options)
    if value not in options:
        raise InputError(f"{key}: {value!r} is not known. {suggest(value, options)}")


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_positive(key: str, value: float, *, or_zero: bool = False) -> None:
    if not is_number(value) or value < 0 or (value == 0 and not or_zero):
        raise InputError(f"{key} must be a number {'of 0 or more' if or_zero else 'above 0'}, not {value!r}.")


def require_count(key: str, value: int, least: int = 1, most: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{key} must be a whole number {limits}, not {value!r}.")


def install_command(extra: str | None = None) -> str:
    """A line to paste. It names this interpreter, as another's pip would look for pcmu on PyPI."""
    try:
        project = metadata.distribution("pcmu").name
    except metadata.PackageNotFoundError:  # this runs from a checkout
        project = "."
    return shlex.join([sys.executable, "-m", "pip", "install", f"{project}[{extra}]" if extra else project])
