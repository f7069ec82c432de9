"""Work with a command's `key=value` arguments as text: to compare two commands, or to suggest another."""

import re
from collections.abc import Sequence

# These belong to one command or one job, so a suggested command never inherits them.
_NOT_INHERITED = ("swept", "train.restart", "dqn.setting")


def setting_key(argument: str) -> str:
    """Return the key of a Hydra override, without its prefix of `+` or `~`."""
    return argument.partition("=")[0].lstrip("+~")


def by_key(arguments: Sequence[str]) -> dict[str, str]:
    """Index the arguments by key. As in Hydra, the last one of a key wins."""
    return {setting_key(argument): argument for argument in arguments}


def with_changes(arguments: Sequence[str], changes: Sequence[str], without: Sequence[str] = ()) -> list[str]:
    """Return `changes`, and then the `arguments` whose keys are neither changed nor in `without`."""
    dropped = {*by_key(changes), *without, *_NOT_INHERITED}
    return [*changes, *(argument for key, argument in by_key(arguments).items() if key not in dropped)]


def escape_key(name: str) -> str:
    """Encode a column's name for use in a Hydra key, which splits at dots and allows little punctuation."""
    return re.sub(r"[^A-Za-z0-9_]", lambda match: f"__u{ord(match[0]):x}__", name)


def unescape_key(name: str) -> str:
    """Undo `escape_key`."""
    return re.sub(r"__u([0-9a-f]{1,5})__", lambda match: chr(int(match[1], 16)), name)
