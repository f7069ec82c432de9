"""Serialise dataclasses to the JSON that a run folder holds, and rebuild them from their annotations."""

import math
import types
import typing
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

# A field's metadata: when the field is None, omit its key instead of writing null.
OMIT_IF_NONE = {"omit_if_none": True}

_annotations = cache(typing.get_type_hints)


def to_jsonable(value: Any) -> Any:
    """Convert dataclasses, tuples and numpy values to JSON's types. NaN and infinities become null."""
    if is_dataclass(value):
        value = {
            field.name: getattr(value, field.name)
            for field in fields(value)
            if field.metadata.get("is_stored", True)
            and (getattr(value, field.name) is not None or field.metadata != OMIT_IF_NONE)
        }
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): to_jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_jsonable(kind: type[Value], value: Any) -> Value:
    """Rebuild an instance of `kind` from JSON data. Keys that a dataclass does not declare are ignored.

    Null becomes None where the annotation allows that, and NaN in a float or an array. Data of the wrong
    shape raises TypeError, ValueError or AttributeError.
    """
    return _rebuild(kind, value)


def _rebuild(annotation: Any, value: Any) -> Any:
    origin, args = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):  # X | None, where X may be Y | list[Y]
        if value is None:
            return None
        list_types = [arg for arg in args if typing.get_origin(arg) is list]
        return _rebuild(list_types[0] if list_types and isinstance(value, list) else args[0], value)
    if hasattr(origin, "__dataclass_fields__"):
        type_variables = dict(zip(getattr(origin, "__parameters__", ()), args, strict=True))  # if generic
        hints = {name: type_variables.get(hint, hint) for name, hint in _annotations(origin).items()}
        return origin(**{name: _rebuild(hints[name], item) for name, item in value.items() if name in hints})
    if origin is dict:
        return {key: _rebuild(args[1], item) for key, item in value.items()}
    if origin in (list, tuple):  # a tuple's items are all of one type
        return origin(_rebuild(args[0], item) for item in value)
    if origin is np.ndarray:
        array = np.array(value)
        return array.astype(float) if array.dtype == object else array  # nulls make it an array of objects
    return math.nan if annotation is float and value is None else value
