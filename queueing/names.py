"""How names and labels match, whatever their letter case and spacing."""

import unicodedata

TOXIC, NON_TOXIC = "1", "0"
_SPELLINGS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "toxic"), TOXIC) | dict.fromkeys(
    ("0", "0.0", "0,0", "false", "no", "non-toxic", "nontoxic", "non toxic", "non_toxic", "not toxic"),
    NON_TOXIC,
)


def tidy(name: object) -> str:
    """The name without stray spaces. A missing name is empty."""
    return "" if name is None else " ".join(unicodedata.normalize("NFC", str(name)).split())


def name_key(name: object) -> str:
    return tidy(name).casefold()


def label_key(label: object) -> str:
    """Every spelling of toxic becomes "1", and of non-toxic "0"."""
    key = name_key(label)
    return _SPELLINGS.get(key, key.removesuffix(".0") if key.removesuffix(".0").isdigit() else key)
