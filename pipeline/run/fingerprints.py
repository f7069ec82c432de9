"""Short digests that stand for settings, inputs and results."""

import hashlib
import json
from pathlib import Path
from typing import Any

from pipeline.run.json_form import plain
from pipeline.run.revisions import FIRST_REVISION, revision
from queueing.errors import InputError


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:20]


def fingerprint(name: str, settings: dict[str, Any], inputs: dict[str, Any]) -> str:
    """For the work in folder `name`. Released fingerprints have no revision, and stand for the first."""
    number = revision(name)
    return digest([settings, inputs] if number == FIRST_REVISION else [settings, inputs, number])


def file_digest(path: str | Path) -> str:
    try:
        with Path(path).expanduser().open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:20]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from error


def run_id(name: str, settings: dict[str, Any], inputs: dict[str, Any]) -> str:
    """Name the work in the files that it exports: its stage, and the start of its result's fingerprint."""
    return f"{name}-{fingerprint(name, settings, inputs)[:12]}"
