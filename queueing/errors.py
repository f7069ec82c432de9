"""The exceptions that users catch, and the argument checks and message fragments that raise them."""

import difflib
import math
import shlex
import sys
from collections.abc import Iterable
from importlib import metadata
from numbers import Integral, Real

# A longer message must be quoting a huge value, and is cut to its start (the cause) and its end (the fix).
_MAX_MESSAGE_LENGTH = 1_000
_EXCERPT_LENGTH = 250
# Names are cut to this length for difflib, whose time grows with the square of the length.
_MAX_COMPARED_LENGTH = 200
# How many options a message lists: about a line's worth.
_MAX_OPTIONS_SHOWN = 12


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
        message = str(self)
        if len(message) > _MAX_MESSAGE_LENGTH:
            shortened = f"{message[:_EXCERPT_LENGTH]} [...] {message[-_EXCERPT_LENGTH:]}"
            self.args = (" ".join(shortened.split()),)


class LimitError(InputError):
    """A file exceeds a size limit, so that no other reading of it is worth trying."""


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


def suggest(name: object, options: Iterable[object]) -> str:
    """Return a sentence that suggests the option closest to `name`, or else lists the first few."""
    spellings = {str(option).casefold(): str(option) for option in options}
    if closest := difflib.get_close_matches(str(name)[:_MAX_COMPARED_LENGTH].casefold(), spellings, n=1):
        return f"Did you mean {spellings[closest[0]]!r}?"
    shown = list(spellings.values())[:_MAX_OPTIONS_SHOWN]
    if len(shown) < len(spellings):
        shown.append("...")
    return f"Choose from: {', '.join(shown)}."


def quoted_list(names: Iterable[object], most: int = 8) -> str:
    """Quote and join up to `most` names, as in "'a', 'b' and 'c'" or "'a', 'b' and 40 more"."""
    quoted = [repr(str(name)[:60]) for name in names]
    if len(quoted) > most:
        return f"{', '.join(quoted[: most - 1])} and {len(quoted) - most + 1:,} more"
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def require_choice(key: str, value: object, options: Iterable[object]) -> None:
    """Raise an `InputError` that names the setting `key` unless `value` is one of `options`."""
    options = list(options)
    if value not in options:
        raise InputError(f"{key}: {value!r} is not known. {suggest(value, options)}")


def is_number(value: object) -> bool:
    """Return whether `value` is a finite real number, and not a bool."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_positive(key: str, value: float, *, or_zero: bool = False) -> None:
    """Raise an `InputError` unless `value` is a number above 0, or with `or_zero` at least 0."""
    if not is_number(value) or value < 0 or (value == 0 and not or_zero):
        raise InputError(f"{key} must be a number {'of 0 or more' if or_zero else 'above 0'}, not {value!r}.")


def require_count(key: str, value: int, least: int = 1, most: int | None = None) -> None:
    """Raise an `InputError` unless `value` is an integer from `least` to `most`."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or value < least or (most is not None and value > most):
        limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{key} must be a whole number {limits}, not {value!r}.")


def install_command(extra: str | None = None) -> str:
    """Return the pip command that installs pcmu, with an optional extra.

    It names this interpreter, as another interpreter's pip would look for pcmu on PyPI.
    """
    try:
        project = metadata.distribution("pcmu").name
    except metadata.PackageNotFoundError:  # this runs from a checkout
        project = "."
    return shlex.join([sys.executable, "-m", "pip", "install", f"{project}[{extra}]" if extra else project])
