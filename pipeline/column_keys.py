"""A column's name within a setting's key. Hydra parts keys at dots, and takes few other characters."""

import re


def escaped(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]", lambda found: f"__u{ord(found[0]):x}__", name)


def unescaped(name: str) -> str:
    return re.sub(r"__u([0-9a-f]{1,5})__", lambda found: chr(int(found[1], 16)), name)
