"""From dataclasses to the JSON that a run folder holds, and back."""

import math
import types
import typing
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

# As a field's metadata: its key is left out, and not written as null.
OMIT_IF_NONE = {"omit_if_none": True}

_annotations = cache(typing.get_type_hints)


def plain(value: Any) -> Any:
    """The value in JSON's own types. A figure that does not exist, such as NaN, becomes null."""
    if is_dataclass(value):
        value = {
            field.name: getattr(value, field.name)
            for field in fields(value)
            if getattr(value, field.name) is not None or field.metadata != OMIT_IF_NONE
        }
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def typed(kind: type[Value], value: Any) -> Value:
    """The reverse of `plain`, by the annotations of `kind`. Keys that it lacks are passed over.

    Null is None where the annotation allows that, and NaN in a float or an array. What does not have the
    annotated shape raises TypeError, ValueError or AttributeError.
    """
    return _typed(kind, value)


def _typed(kind: Any, value: Any) -> Any:
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):  # X | None, where X may be Y | list[Y]
        lists = [part for part in parts if typing.get_origin(part) is list and isinstance(value, list)]
        return None if value is None else _typed((*lists, *parts)[0], value)
    if hasattr(origin, "__dataclass_fields__"):
        filled_in = dict(zip(getattr(origin, "__parameters__", ()), parts, strict=True))  # of a generic class
        kinds = {name: filled_in.get(hint, hint) for name, hint in _annotations(origin).items()}
        return origin(**{name: _typed(kinds[name], item) for name, item in value.items() if name in kinds})
    if origin is dict:
        return {key: _typed(parts[1], item) for key, item in value.items()}
    if origin in (list, tuple):  # a tuple's items are all of one type
        return origin(_typed(parts[0], item) for item in value)
    if origin is np.ndarray:
        array = np.array(value)
        return array.astype(float) if array.dtype == object else array
    return math.nan if kind is float and value is None else value
