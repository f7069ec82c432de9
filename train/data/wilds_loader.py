"""CivilComments through the `wilds` package, and its leaderboard format."""

import platform
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from queueing.errors import InputError
from queueing.extras import install_command
from queueing.files import write_text
from train.data.comments import IDENTITIES, Comments, queue_groups


def load_with_wilds(root: Path) -> Comments:
    # Without this, importing wilds starts a version check over the network that has no timeout.
    sys.modules.setdefault("outdated", None)  # type: ignore[arg-type]
    try:
        import wilds
    except ImportError as error:
        raise InputError(
            f"data.loader=wilds needs an extra ({error}). Run:\n{install_command('wilds')}"
        ) from error
    data = wilds.get_dataset("civilcomments", root_dir=str(root), download=False)
    metadata = pd.DataFrame(data.metadata_array.numpy(), columns=data.metadata_fields)
    mentions = metadata[list(IDENTITIES)].astype(bool)
    split_names = {code: name for name, code in data.split_dict.items()}
    texts = [data.get_input(row) for row in range(len(data))]
    rows = pd.DataFrame(
        {
            "id": np.arange(len(data)),
            # wilds reads a comment such as "null" as a missing value, and its text is then lost.
            "text": [text.replace("\r\n", "\n") if isinstance(text, str) else "" for text in texts],
            "label": data.y_array.numpy().astype(np.int8),
            "split": [split_names[code] for code in data.split_array],
            "group": queue_groups(mentions),
        }
    )
    return Comments(rows, mentions, f"{len(rows):,} comments in {root}, loaded by wilds")


def write_leaderboard(folder: Path, split: str, seed: int, scores: np.ndarray) -> None:
    """One prediction a line, in data set order. Where a name cannot hold colons, it has hyphens."""
    name = f"civilcomments_split:{split}_seed:{seed}_epoch:best_pred.csv"
    text = "".join(f"{int(score >= 0.5)}\n" for score in scores)
    if platform.system() != "Windows":
        with suppress(OSError):  # Windows' shares and disks refuse colons on any system
            return write_text(folder / name, text)
    write_text(folder / name.replace(":", "-"), text)
