"""Fetch CivilComments-WILDS once, atomically, and verify it."""

import hashlib
import http.client
import shutil
import tarfile
import tempfile
import urllib.request
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from queueing.errors import InputError
from queueing.files import atomic, write_text
from queueing.progress import progress
from train.cluster.locks import locked
from train.data.comments import read_comments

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
