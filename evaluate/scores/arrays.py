"""Converting a dict of arrays, which `read_scores` accepts in place of a file, to a data frame."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from evaluate.inputs.tables import header_key
from evaluate.scores.headers import may_be_output
from queueing.errors import InputError


def frame_of(arrays: Mapping[str, ArrayLike], renames: dict[str, str]) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the arrays as a data frame, and the `renames` (pcmu's name to the user's) left to apply.

    An array of shape (rows, classes) becomes a column for each class, such as score[0].
    """
    our_name_of = {header_key(theirs): name for name, theirs in renames.items()}
    columns, remaining_renames = {}, dict(renames)
    for array_name, values in arrays.items():
        name, array = str(array_name), _as_array(array_name, values)
        if array.ndim == 1:
            columns[name] = array
            continue
        if header_key(name) in our_name_of:
            name = our_name_of[header_key(name)]
            del remaining_renames[name]
        if header_key(name) in ("label", "group", "split") or array.ndim > 2:
            raise InputError(f"{array_name} has shape {array.shape}. Give it one entry for each row.")
        if may_be_output(header_key(name)):
            columns |= _by_class(name, values, array)
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError("The label, score and other arrays must all have the same length.")
    return pd.DataFrame(columns), remaining_renames


def _as_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array with rows of one length. Convert it to one.") from error
    if array.ndim == 0:
        raise InputError(f"{name} is not a list or an array. Give it one entry for each row.")
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "replace")
    return array[:, 0] if array.shape[1:] == (1,) else array


def _by_class(name: str, values: ArrayLike, array: np.ndarray) -> dict[str, np.ndarray]:
    headers = values.columns if isinstance(values, pd.DataFrame) else pd.RangeIndex(array.shape[1])
    if isinstance(headers, pd.RangeIndex):
        return {f"{name}[{position}]": array[:, position] for position in headers}
    return {f"{name}_{header}": array[:, position] for position, header in enumerate(headers)}
