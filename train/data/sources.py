"""The sources of comments: CivilComments-WILDS, a user's file or data set, and a generated demo corpus.

`DataSource.load` is the entry point. CivilComments is downloaded once, verified, and read by `read_comments`
or through the `wilds` package. `write_leaderboard` writes predictions for the WILDS leaderboard.
"""

import hashlib
import http.client
import platform
import shutil
import sys
import tarfile
import tempfile
import urllib.request
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from evaluate.accuracy import predicted_labels
from evaluate.inputs.options import TABLE_KEYS
from queueing.errors import InputError, install_command, require_choice
from queueing.files import atomic, write_text
from queueing.names import as_labels
from queueing.progress import progress
from queueing.system.presets import GROUPS
from train.cluster.locks import locked
from train.data.comments import IDENTITIES, SPLITS, Comments, queue_groups, read_comments

# Where the `wilds` package keeps the data set under its root, and the number of rows in it.
WILDS_FOLDER = "civilcomments_v1.0"
WILDS_FILE = "all_data_with_identities.csv"
_WILDS_ROWS = 448_000
_DOWNLOAD_ERRORS = (OSError, ValueError, EOFError, tarfile.TarError, zlib.error, http.client.HTTPException)


@dataclass(frozen=True)
class Mirror:
    """An address of the WILDS file, or of a tar `archive` of it, with the expected bytes, hash and rows."""

    url: str
    size: int
    sha256: str | None = None
    archive: bool = False
    rows: int = _WILDS_ROWS


# The official archive, and then a pinned copy.
_MIRRORS = (
    Mirror(
        "https://worksheets.codalab.org/rest/bundles/0x8cd3de0634154aeaad2ee6eb96723c6e/contents/blob/",
        90_644_480,
        archive=True,
    ),
    Mirror(
        "https://huggingface.co/datasets/shlomihod/civil-comments-wilds/resolve/"
        f"3fbfeca80bad0f3aec37e72fa07eff222b6e752f/{WILDS_FILE}",
        272_542_670,
        "403e638c83a225d738a937ff98b61fd0631e30f710d57928c7766d413526b77f",
    ),
)


class _Tone(NamedTuple):
    toxic_probability: float
    frequency: float
    verdicts: tuple[str, ...]


# A demo comment is "PIECE on SUBJECT VERDICT". "Toxic" means grumpy about an article, never about people.
_SUBJECTS = {
    "white": ("white farmers", "white authors", "white voters"),
    "black": ("black musicians", "black teachers", "black voters"),
    "male": ("fathers", "men in nursing", "boys at school"),
    "female": ("mothers", "women in science", "girls in sport"),
    "LGBTQ": ("gay couples", "trans athletes", "lesbian poets"),
    "": ("bus routes", "the weather", "city parks"),
}
_PIECES = ("Article", "Column", "Report", "Story", "Podcast")
# The middle tones have noisy labels, so that no classifier is perfect.
_TONES = (
    _Tone(0.03, 0.42, ("was a joy", "is thoughtful", "is fair", "was lovely", "is excellent")),
    _Tone(0.20, 0.20, ("ran today", "is long", "ran Monday", "has charts")),
    _Tone(0.55, 0.16, ("could be better", "left me unsure", "is odd", "seems thin")),
    _Tone(0.92, 0.22, ("is rubbish", "was dreadful", "is lazy nonsense", "is awful")),
)


@dataclass(frozen=True)
class DataSource:
    """The `data.*` settings, which say where the comments come from. docs/settings.md describes each."""

    name: str = "civilcomments"
    root: str = "data"
    path: str | None = None
    loader: str = "builtin"
    download: bool = True
    subset: int | None = None
    columns: dict[str, str] = field(default_factory=dict)
    positive: list[str] | None = None
    missing: dict[str, list[str]] = field(default_factory=dict)
    header: bool | None = None
    table: str | None = None
    quotes: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        require_choice("data", self.name, ("civilcomments", "demo", "file", "hub"))
        require_choice("data.loader", self.loader, ("builtin", "wilds"))
        is_users = self.name in ("file", "hub")
        if self.name == "file" and not self.path:
            raise InputError("data=file needs the file: add data.path=comments.csv")
        if self.name == "hub" and not self.path:
            raise InputError("data=hub needs a data set's name or folder: add data.path=OWNER/NAME")
        if self.path and not is_users:
            raise InputError("data.path is read only with data=file or data=hub. Add data=file")
        if self.positive and not is_users:
            raise InputError("data.positive is for your own comments. Add data=file and data.path=FILE")

    @property
    def file(self) -> Path | None:
        """The file that holds the comments, or None if they are generated or in a data set."""
        if self.name in ("demo", "hub"):
            return None
        return (
            Path(self.path).expanduser()
            if self.path
            else Path(self.root).expanduser() / WILDS_FOLDER / WILDS_FILE
        )

    def load(self) -> Comments:
        """Return the comments, downloading CivilComments first if that is needed and allowed."""
        settings = {key: getattr(self, key) for key in TABLE_KEYS}
        if self.name == "demo":
            comments = generate_comments()
        elif self.name == "hub" and self.path and not Path(self.path).expanduser().is_file():
            from train.data.hub import read_data_set  # `datasets` is slow to import, and not always installed

            comments = read_data_set(self.path, positive=as_labels(self.positive), **settings)
        elif self.path:
            comments = read_comments(self.path, positive=as_labels(self.positive), **settings)
        else:
            root = Path(self.root).expanduser()
            path = ensure_civilcomments(root, _MIRRORS if self.download else ())
            comments = _load_with_wilds(root) if self.loader == "wilds" else read_comments(path, **settings)
        return comments if self.subset is None else comments.subset(self.subset)


def generate_comments(sizes: tuple[int, int, int] = (512, 540, 540), seed: int = 0) -> Comments:
    """Generate demo comments. `sizes` counts the train, val and test rows."""
    rng = np.random.default_rng(seed)
    rows: list[tuple] = []
    for split, size in zip(SPLITS, sizes, strict=True):
        for _ in range(size):
            group = str(rng.choice(list(_SUBJECTS)))
            tone = _TONES[rng.choice(len(_TONES), p=[tone.frequency for tone in _TONES])]
            text = f"{rng.choice(_PIECES)} on {rng.choice(_SUBJECTS[group])} {rng.choice(tone.verdicts)}"
            label = int(rng.random() < tone.toxic_probability)
            rows.append((len(rows), text, label, split, group))
    frame = pd.DataFrame(rows, columns=["id", "text", "label", "split", "group"])
    mentions = pd.DataFrame({group: frame.group == group for group in GROUPS})
    return Comments(frame, mentions, f"{len(frame):,} generated demo comments")


def ensure_civilcomments(root: Path, mirrors: Sequence[Mirror] = _MIRRORS) -> Path:
    """Return the path of the WILDS file under `root`. If it is absent, try each mirror in turn."""
    target = root / WILDS_FOLDER / WILDS_FILE
    if target.exists():
        return target
    failures = []
    with locked(root):
        for mirror in mirrors:
            try:
                if not target.exists():  # another job may have downloaded it while we waited for the lock
                    _download(mirror, target)
                return target
            except _DOWNLOAD_ERRORS as error:
                failures.append(f"{mirror.url}: {error}")
    raise InputError(
        f"CivilComments is not at {target}, and no download worked ({'; '.join(failures) or 'none tried'}).\n"
        "Put the file there by hand or set data.root. To try generated comments, add experiment=demo"
    )


def _download(mirror: Mirror, target: Path) -> None:
    """Download, unpack and verify the file. `target` appears only if all of that succeeds."""
    digest = hashlib.sha256()
    with tempfile.TemporaryFile(dir=target.parents[1]) as received, atomic(target) as scratch:
        with (
            urllib.request.urlopen(mirror.url, timeout=60) as response,
            progress("Downloading CivilComments", mirror.size) as report,
        ):
            while chunk := response.read(2**20):
                received.write(chunk)
                digest.update(chunk)
                report(received.tell())
                if received.tell() > 4 * mirror.size:  # a loose bound, to stop an endless response
                    raise ValueError(f"far more than the expected {mirror.size:,} bytes")
        if mirror.sha256 and digest.hexdigest() != mirror.sha256:
            raise ValueError(f"wrong SHA-256 for the {received.tell():,} bytes received")
        received.seek(0)
        with scratch.open("wb") as output:
            if mirror.archive:
                with tarfile.open(fileobj=received) as archive:
                    member = next(
                        (m for m in archive if Path(m.name).name == WILDS_FILE and m.isfile()), None
                    )
                    content = archive.extractfile(member) if member else None
                    if content is None:
                        raise ValueError(f"the archive holds no {WILDS_FILE}")
                    shutil.copyfileobj(content, output)
            else:
                shutil.copyfileobj(received, output)
        # The official archive has no published checksum, so its content is the check.
        rows = len(read_comments(scratch).rows)
        if rows != mirror.rows:
            raise ValueError(f"{rows:,} rows in place of {mirror.rows:,}")
        # The `wilds` package takes this file as the sign of a complete download.
        write_text(target.with_name("RELEASE_v1.0.txt"), "CivilComments-WILDS, version 1.0\n")


def _load_with_wilds(root: Path) -> Comments:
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
    """Write a split's predicted labels for the WILDS leaderboard: one a line, in the data set's order."""
    name = f"civilcomments_split:{split}_seed:{seed}_epoch:best_pred.csv"
    text = "".join(f"{label}\n" for label in predicted_labels(scores))
    if platform.system() != "Windows":
        with suppress(OSError):  # a mounted Windows disk also refuses colons, so fall back to hyphens
            return write_text(folder / name, text)
    write_text(folder / name.replace(":", "-"), text)
