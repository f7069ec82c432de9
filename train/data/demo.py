"""A small generated corpus. "Toxic" here only means grumpy about an article, never about people."""

import numpy as np
import pandas as pd

from queueing.system.presets import GROUPS
from train.data.comments import SPLITS, Comments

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
