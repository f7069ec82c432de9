"""How this package uses numba: no allocation in kernels, no GIL, and a cache that tracks its sources."""

import hashlib
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

# Without reference counting, passing tuples of arrays between functions costs nothing.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}

# A plain Python function that compiled code may also call.
inlined = register_jitable(forceinline=True, **_OPTIONS)


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


def _copy(function: Any, tag: str, bindings: dict[str, Any]) -> Any:
    scope = function.__globals__ | bindings if bindings else function.__globals__
    copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    # numba keys its cache by this name and by one file's date, and would miss a change in a callee.
    copy.__qualname__ = f"{function.__name__}_{tag}{_source_digest()}"
    return copy


def kernel(function: Callable[..., Any], tag: str = "", cached: bool = True, **bindings: Any) -> Any:
    """Compile `function`, with the global names in `bindings` replaced."""
    return numba.njit(_copy(function, tag, bindings), nogil=True, cache=cached, **_OPTIONS)


def part(function: Callable[..., Any], tag: str, **bindings: Any) -> Any:
    """Like `kernel`, for a function that is inlined into one."""
    return numba.njit(_copy(function, tag, bindings), forceinline=True, **_OPTIONS)
