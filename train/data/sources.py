"""Where comments come from.

A small generated corpus. "Toxic" here only means grumpy about an article, never about people.

Fetch CivilComments-WILDS once, atomically, and verify it.

CivilComments through the `wilds` package, and its leaderboard format.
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

import numpy as np
import pandas as pd

from queueing.errors import InputError, install_command, require_choice
from queueing.files import atomic, write_text
from queueing.names import as_labels
from queueing.progress import progress
from queueing.system.presets import GROUPS
from train.cluster.locks import locked
from train.data.comments import IDENTITIES, SPLITS, Comments, queue_groups, read_comments

_PEOPLE = {
    "white": ("white farmers", "white authors", "white voters"),
    "black": ("black musicians", "black teachers", "black voters"),
    "male": ("fathers", "men in nursing", "boys at school"),
    "female": ("mothers", "women in science", "girls in sport"),
    "LGBTQ": ("gay couples", "trans athletes", "lesbian poets"),
    "": ("bus routes", "the weather", "city parks"),
}
_PIECES = ("Article", "Column", "Report", "Story", "Podcast")
# Each tone with its chance of a toxic label. The middle ones cannot be told apart from the text.
_TONES = (
    (0.03, 0.42, ("was a joy", "is thoughtful", "is fair", "was lovely", "is excellent")),
    (0.20, 0.20, ("ran today", "is long", "ran Monday", "has charts")),
    (0.55, 0.16, ("could be better", "left me unsure", "is odd", "seems thin")),
    (0.92, 0.22, ("is rubbish", "was dreadful", "is lazy nonsense", "is awful")),
)


def generate_comments(sizes: tuple[int, int, int] = (512, 540, 540), seed: int = 0) -> Comments:
    """`sizes` counts the train, val and test rows."""
    random = np.random.default_rng(seed)
    rows: list[tuple] = []
    for split, size in zip(SPLITS, sizes, strict=True):
        for _ in range(size):
            group = str(random.choice(list(_PEOPLE)))
            chance, _, verdicts = _TONES[random.choice(len(_TONES), p=[tone[1] for tone in _TONES])]
            piece, people, verdict = (random.choice(words) for words in (_PIECES, _PEOPLE[group], verdicts))
            text = f"{piece} on {people} {verdict}"
            rows.append((len(rows), text, int(random.random() < chance), split, group))
    frame = pd.DataFrame(rows, columns=["id", "text", "label", "split", "group"])
    mentions = pd.DataFrame({group: frame.group == group for group in GROUPS})
    return Comments(frame, mentions, f"{len(frame):,} generated demo comments")


FOLDER = "civilcomments_v1.0"
FILE = "all_data_with_identities.csv"
FULL_ROWS = 448_000


@dataclass(frozen=True)
class Source:
    url: str
    size: int
    sha256: str | None = None
    archive: bool = False
    rows: int = FULL_ROWS


SOURCES = (
    Source(
        "https://worksheets.codalab.org/rest/bundles/0x8cd3de0634154aeaad2ee6eb96723c6e/contents/blob/",
        90_644_480,
        archive=True,
    ),
    Source(
        "https://huggingface.co/datasets/shlomihod/civil-comments-wilds/resolve/"
        f"3fbfeca80bad0f3aec37e72fa07eff222b6e752f/{FILE}",
        272_542_670,
        "403e638c83a225d738a937ff98b61fd0631e30f710d57928c7766d413526b77f",
    ),
)


def ensure_civilcomments(root: Path, sources: Sequence[Source] = SOURCES) -> Path:
    """The path of the WILDS file under `root`, downloaded first if it is absent."""
    target = root / FOLDER / FILE
    if target.exists():
        return target
    failures = []
    with locked(root):
        for source in sources:
            try:
                if not target.exists():
                    _fetch(source, target)
                return target
            except (
                OSError,
                ValueError,
                EOFError,
                tarfile.TarError,
                zlib.error,
                http.client.HTTPException,
            ) as error:
                failures.append(f"{source.url}: {error}")
    raise InputError(
        f"CivilComments is not at {target}, and no download worked ({'; '.join(failures) or 'none tried'}).\n"
        "Put the file there by hand or set data.root. To try generated comments, add experiment=demo"
    )


def _fetch(source: Source, target: Path) -> None:
    digest = hashlib.sha256()
    with tempfile.TemporaryFile(dir=target.parents[1]) as received, atomic(target) as scratch:
        with (
            urllib.request.urlopen(source.url, timeout=60) as response,
            progress("Downloading CivilComments", source.size) as report,
        ):
            while chunk := response.read(2**20):
                received.write(chunk)
                digest.update(chunk)
                report(received.tell())
                if received.tell() > 4 * source.size:
                    raise ValueError(f"far more than the expected {source.size:,} bytes")
        if source.sha256 and digest.hexdigest() != source.sha256:
            raise ValueError(f"wrong SHA-256 for the {received.tell():,} bytes received")
        received.seek(0)
        with scratch.open("wb") as output:
            if source.archive:
                with tarfile.open(fileobj=received) as archive:
                    member = next((m for m in archive if Path(m.name).name == FILE and m.isfile()), None)
                    if member is None or (content := archive.extractfile(member)) is None:
                        raise ValueError(f"the archive holds no {FILE}")
                    shutil.copyfileobj(content, output)
            else:
                shutil.copyfileobj(received, output)
        # The official archive has no published checksum, so its content is the check.
        if (rows := len(read_comments(scratch).rows)) != source.rows:
            raise ValueError(f"{rows:,} rows in place of {source.rows:,}")
        write_text(target.with_name("RELEASE_v1.0.txt"), "CivilComments-WILDS, version 1.0\n")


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


@dataclass(frozen=True)
class DataSource:
    name: str = "civilcomments"
    root: str = "data"
    path: str | None = None
    loader: str = "builtin"
    download: bool = True
    subset: int | None = None
    columns: dict[str, str] = field(default_factory=dict)
    positive: list[str] | None = None

    def __post_init__(self) -> None:
        require_choice("data", self.name, ("civilcomments", "demo", "file"))
        require_choice("data.loader", self.loader, ("builtin", "wilds"))
        if self.name == "file" and not self.path:
            raise InputError("data=file needs the file: add data.path=comments.csv")
        if self.name != "file" and self.path:
            raise InputError("data.path is read only with data=file. Add data=file")
        if self.name != "file" and self.positive:
            raise InputError("data.positive is for your own comments. Add data=file and data.path=FILE")

    @property
    def file(self) -> Path | None:
        if self.name == "demo":
            return None
        return Path(self.path).expanduser() if self.path else Path(self.root).expanduser() / FOLDER / FILE

    def load(self) -> Comments:
        if self.name == "demo":
            comments = generate_comments()
        elif self.path:
            comments = read_comments(self.path, self.columns, as_labels(self.positive))
        else:
            root = Path(self.root).expanduser()
            path = ensure_civilcomments(root, SOURCES if self.download else ())
            comments = load_with_wilds(root) if self.loader == "wilds" else read_comments(path, self.columns)
        return comments if self.subset is None else comments.subset(self.subset)
