"""Models whose names differ only in a closing _seedN. They repeat one experiment, and so do not compete.

Such a family is ranked by its mean, and its first model stands for it. The best of them would be a lucky one.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping


def family_of(name: str) -> str:
    """Return a model's or a candidate's name without its seed."""
    return re.sub(r"_seed\d+(?=@|$)", "", name)


def families(names: Iterable[str]) -> dict[str, list[str]]:
    members = defaultdict(list)
    for name in names:
        members[family_of(name)].append(name)
    return members


def first_seeds(names: Iterable[str]) -> set[str]:
    """Return the name that stands for each family. A model without seeds stands for itself."""
    return {members[0] for members in families(names).values()}


def family_means(figures: Mapping[str, float]) -> dict[str, float]:
    """Replace each name's figure by its family's mean."""
    means: dict[str, float] = {}
    for members in families(figures).values():
        means |= dict.fromkeys(members, sum(figures[name] for name in members) / len(members))
    return means
