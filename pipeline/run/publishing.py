"""A piece of work's files take the place of the last ones together, or not at all.

The work writes into a draft. One rename commits that, and its files then move into place, which whoever next
takes the folder's lock finishes after a crash. The old files go before the new come, so none ever mix.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pipeline.exports import SCHEDULER
from pipeline.run.stored import RESULT
from queueing.files import remove, remove_unfinished, unfinished_path

COMMITTED = ".publishing"
# Beside the draft. It has an empty file for each name that is to go and has no successor.
_RETIRED = ".retired"


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Yield an empty folder of the same name to write in. The caller holds the lock of `folder`."""
    remove_unfinished(folder)
    draft = unfinished_path(folder) / folder.name
    draft.mkdir(parents=True)
    try:
        yield draft
    finally:
        remove(draft.parent)


def publish(draft: Path, retired: Iterable[str]) -> None:
    """Put the draft's files in place, and delete the `retired` ones that it has not written anew."""
    folder = draft.parents[1]
    (draft.parent / _RETIRED).mkdir()
    for name in retired:
        if not (draft / name).exists():
            (draft.parent / _RETIRED / name).touch()
    draft.parent.rename(folder / COMMITTED)
    try:
        finish_publishing(folder)
    except BaseException:  # such as Ctrl-C, which must not leave files missing
        finish_publishing(folder)
        raise


def finish_publishing(folder: Path) -> None:
    """Move what was committed into place. The caller holds the folder's lock."""
    committed = folder / COMMITTED
    if committed not in folder.iterdir():  # an NFS client may remember that it does not exist
        return
    # The folder may have been renamed since.
    drafted = [path for path in committed.glob("*/*") if path.parent.name != _RETIRED]
    # A service may load the scheduler at any moment, so that is replaced in one step and is never absent.
    drafted.sort(key=lambda path: (path.name == RESULT, not path.name.endswith(SCHEDULER)))
    replaced_at_once = drafted[:1] if drafted and drafted[0].is_file() else []
    for path in [*reversed(drafted), *committed.glob(f"{_RETIRED}/*")]:
        if path not in replaced_at_once and (folder / path.name).exists():
            (folder / path.name).rename(unfinished_path(folder))
    for path in drafted:
        path.replace(folder / path.name)
    committed.rename(unfinished_path(folder))
    remove_unfinished(folder)
