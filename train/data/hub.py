"""Comments from a data set that Hugging Face's `datasets` opens, on the Hub or in a local folder."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import datasets
import pandas as pd

from evaluate.inputs.tables import header_key
from evaluate.inputs.tables.table import split_named
from queueing.errors import InputError, quoted_list
from train.data.comments import LABEL_HEADERS, Comments, read_comments

_REFERENCE = re.compile(r"(?P<path>.+?)(?::(?P<name>[^:/\\@]+))?(?:@(?P<revision>[^:@]+))?")


def read_data_set(
    reference: str, columns: Mapping[str, str], positive: Sequence[str], **settings: Any
) -> Comments:
    """Read the data set NAME[:CONFIG][@REVISION]. Its description lists any split that is left out."""
    frames = {name: _as_frame(split) for name, split in _open(reference).items()}
    kept = {name: frame for name, frame in frames.items() if not _is_unlabelled(frame, columns)}
    # A data set of one split may say in a column which rows are held out.
    if len(frames) > 1:
        kept = {name: frame for name, frame in kept.items() if split_named(name)}
    if not kept:
        raise InputError(
            f"The data set {reference} has no labelled train, validation or test split. Its splits are "
            f"{quoted_list(frames)}. Save the rows as a file with a split column, and use data=file."
        )
    rows = pd.concat(kept.values(), ignore_index=True)
    names_split = "split" in map(header_key, [*rows, *columns])
    if len(kept) > 1 and not names_split:
        rows["split"] = [name for name, frame in kept.items() for _ in range(len(frame))]
    comments = read_comments(rows, columns, positive, reference, **settings)
    if left_out := [name for name in frames if name not in kept]:
        return replace(comments, description=f"{comments.description}, without {quoted_list(left_out)}")
    return comments


def _open(reference: str) -> Mapping[str, Any]:
    """Return the data set's splits by name. No loading script is run."""
    parts = _REFERENCE.fullmatch(reference)
    is_whole_path = not parts or Path(reference).expanduser().exists()
    options: dict[str, Any] = parts.groupdict() if parts and not is_whole_path else {"path": reference}
    folder = Path(options["path"]).expanduser()
    options["path"] = str(folder.resolve()) if folder.exists() else options["path"]
    datasets.config.HF_DATASETS_TRUST_REMOTE_CODE = False  # before version 4, it would offer to run scripts
    datasets.disable_progress_bars()
    datasets.logging.set_verbosity(datasets.logging.CRITICAL)
    try:
        if (folder / "dataset_dict.json").exists() or (folder / "state.json").exists():  # from save_to_disk
            saved = datasets.load_from_disk(options["path"])
            return saved if isinstance(saved, Mapping) else {"train": saved}
        if datasets.load_dataset_builder(**options).name == "csv":
            options["na_filter"] = False  # or a comment that reads "null" or "NA" would be lost
        return datasets.load_dataset(**options)
    except Exception as error:  # datasets, the Hub, Arrow and pandas each have their own exception types
        cause = " ".join(str(error.__cause__ or error).split())[:300].rstrip(".")
        where = "" if folder.exists() else "There is no such folder, so it was taken for a name on the Hub. "
        raise InputError(
            f"Cannot open the data set {reference}. {where}{cause}. Check data.path, which may end in "
            ":CONFIG and @REVISION."
        ) from error


def _as_frame(split: Any) -> pd.DataFrame:
    """Return a split's plain columns, without lists and media. A ClassLabel goes by its names, in order."""
    split = split.flatten()
    kinds = (datasets.Value, datasets.ClassLabel)
    features = {name: feature for name, feature in split.features.items() if isinstance(feature, kinds)}
    frame = split.select_columns(list(features)).to_pandas()
    for name, feature in features.items():
        if isinstance(feature, datasets.ClassLabel):  # for both libraries, the code -1 means no label
            frame[name] = pd.Categorical.from_codes(frame[name].fillna(-1).astype(int), feature.names, True)
    return frame


def _is_unlabelled(frame: pd.DataFrame, columns: Mapping[str, str]) -> bool:
    """Return whether a split's labels are all withheld, as those of a benchmark's test split often are."""
    headers = {header_key(header): header for header in frame}
    keys = [header_key(columns["label"])] if "label" in columns else LABEL_HEADERS
    labels = next((frame[headers[key]] for key in keys if key in headers), None)
    return labels is not None and bool((labels.isna() | labels.astype(str).isin(["-1", ""])).all())
