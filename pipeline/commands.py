"""A command's settings as they were typed, from which others are suggested.

A column's name within a setting's key. Hydra parts keys at dots, and takes few other characters.
"""

import re
from collections.abc import Sequence

# These belong to one command or one job, and would do harm in another.
_NOT_CARRIED = ("swept", "train.restart", "dqn.setting")


def setting_key(argument: str) -> str:
    return argument.partition("=")[0].lstrip("+~")


def by_key(arguments: Sequence[str]) -> dict[str, str]:
    """The last of each key, which is the one that counts."""
    return {setting_key(argument): argument for argument in arguments}


def with_changes(arguments: Sequence[str], changes: Sequence[str], without: Sequence[str] = ()) -> list[str]:
    """`changes` come first, and take the place of any arguments with their keys."""
    left_out = {*by_key(changes), *without, *_NOT_CARRIED}
    return [*changes, *(argument for key, argument in by_key(arguments).items() if key not in left_out)]


def escaped(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]", lambda found: f"__u{ord(found[0]):x}__", name)


def unescaped(name: str) -> str:
    return re.sub(r"__u([0-9a-f]{1,5})__", lambda found: chr(int(found[1], 16)), name)
