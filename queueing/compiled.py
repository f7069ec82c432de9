"""How this project uses numba. There are three ways to compile a function:

- `kernel` is for one that Python calls. It releases the GIL, so plain threads share the cores.
- `inlined` is for one that kernels call. It also stays a plain function, for Python to call.
- `part` is like `inlined`, for a function that is chosen at run time, such as a policy's index.

All three turn off numba's memory management, so that passing a tuple of arrays costs nothing. The price
is that compiled code cannot make an array. Its caller passes in the arrays for its results and its
scratch work, and a line such as np.zeros(3) fails with "No implementation of function". Division by zero
gives infinity or NaN as in numpy, and indices are not checked.

`kernel` and `part` compile a copy of the function, for two reasons. The copy can have its own values for
some globals, which is how one event loop serves every policy (see `simulator/event_loop.py`). And it can
have its own name. numba keys its disk cache by a function's name and its file's date, and so would miss
a change in a function that it inlines from another file. The copy's name holds a digest of all of this
package's source, so any edit in `queueing/` compiles everything again, which takes up to a minute.
"""

import hashlib
import types
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import overload, register_jitable

_OPTIONS = {"_nrt": False, "error_model": "numpy"}  # NRT is numba's memory management

inlined = register_jitable(forceinline=True, **_OPTIONS)


def lowest_bit(word: Any) -> int:
    """Return the position of the lowest set bit of a uint64. Compiled, it is one instruction."""
    return (int(word) & -int(word)).bit_length() - 1


overload(lowest_bit, jit_options=_OPTIONS)(lambda word: lambda word: np.int64(trailing_zeros(word)))


def unsigned(position: int) -> int:
    """Return a position as it is. Compiled, it is a uint64, which spares the test for a negative index."""
    return position


overload(unsigned, jit_options=_OPTIONS)(lambda position: lambda position: np.uint64(position))


class _OptionalCache(FunctionCache):
    """numba's disk cache, except that a full disk or an unreadable file only costs a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


def uncompiled(function: Any) -> Any:
    """Return the plain Python function, even if the user has compiled it with numba."""
    return getattr(function, "py_func", function)


def _copy(function: Any, tag: str, bindings: dict[str, Any]) -> Any:
    """Copy a function under a unique name, with the globals in `bindings` replaced."""
    scope = function.__globals__ | bindings if bindings else function.__globals__
    copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    copy.__qualname__ = f"{function.__name__}_{tag}{_source_digest()}"
    return copy


def kernel(function: Callable[..., Any], tag: str = "", cached: bool = True, **bindings: Any) -> Any:
    """Compile `function` with the globals in `bindings` replaced. `tag` tells such copies apart."""
    copy = _copy(function, tag, bindings)
    compiled = numba.njit(copy, nogil=True, **_OPTIONS)
    if cached:
        with suppress(RuntimeError):  # numba finds no folder that it can write, as in a read-only container
            compiled._cache = _OptionalCache(copy)
    return compiled


def part(function: Callable[..., Any], tag: str, **bindings: Any) -> Any:
    """Compile a copy of `function` with `bindings` as in `kernel`, to be inlined into a kernel."""
    return numba.njit(_copy(function, tag, bindings), forceinline=True, **_OPTIONS)
