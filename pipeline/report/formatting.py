"""How numbers, lists and names are written in sentences, tables and charts."""

from collections.abc import Iterable, Sequence

import numpy as np

from evaluate.candidates import Candidate
from evaluate.comparison.inference import Interval
from evaluate.score_table import ONLY_MODEL
from pipeline.console import is_missing
from pipeline.report.content import Axis, KeyFigure
from queueing.policies import policy_named
from queueing.scheduler.ranges import format_threshold
from queueing.system import System
from queueing.system.times import UNITS, time_in_words

MISSING = "–"
# Each regret's one name, by its key in the results.
REGRET_NAMES = {
    "regret": "validation regret",
    "cv_regret": "held-out regret",
    "test_regret": "test regret by length",
    "test_regret_age": "test regret by age",
    "simulated_regret": "simulated regret",
}
REGRET_UNIT = "cost ratio, 1 is perfect"
REGRET_NOTE = "Regret is the cost of waiting at full load over that with a perfect classifier, so 1 is best."
CANDIDATE_NOTE = (
    "MODEL@0.5 flags that model's scores from 0.5 up, and MODEL@bins cuts them into ranges, a queue each."
)
# A sentence names at most this many classes or models.
_MAX_LISTED = 6


def number(value: float) -> str:
    """Write three significant digits, or a whole number from 100 up."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def percent(share: float) -> str:
    """Write a share in per cent."""
    return MISSING if is_missing(share) else f"{share:.1%}"


def duration(time: float, system: System) -> str:
    """Write a time in the system's unit, such as "1.71 min"."""
    return MISSING if is_missing(time) else time_in_words(time, system.time_unit)


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def less_or_more(saving: float) -> str:
    """Write a saving as the words between two costs, such as "9.3% less than"."""
    # Past ten times the cost, a percentage is harder to read than words.
    if is_missing(saving) or saving < -10:
        return "far more than"
    if not saving:
        return "the same as"
    return f"{percent(abs(saving))} {'less' if saving > 0 else 'more'} than"


def saving_figure(saving: float, interval: Interval | None, comparison: str) -> KeyFigure:
    """Make a key figure of a saving. `comparison` follows "less" or "more", as in "cost than FCFS"."""

    def direction(value: float) -> str:
        return "less" if value >= 0 else "more"

    detail = "No confidence interval could be found"
    if interval and not is_missing(sum(interval)):
        low, high = sorted(interval, key=lambda end: end if saving >= 0 else -end)
        first = percent(abs(low)) + ("" if direction(low) == direction(high) else f" {direction(low)}")
        detail = f"95% confidence interval: {first} to {percent(abs(high))} {direction(high)}"
    return KeyFigure(percent(abs(saving)), f"{direction(saving)} {comparison}", detail)


def joined(parts: Sequence[str], conjunction: str = "and") -> str:
    """Join a list in a sentence, with semicolons if any of three or more parts holds a comma."""
    if len(parts) < 3:
        return f" {conjunction} ".join(parts)
    separator = "; " if any("," in part for part in parts) else ", "
    return separator.join([*parts[:-1], f"{conjunction} {parts[-1]}"])


def first_few(parts: list[str]) -> str:
    """Join the first few parts, and count the others."""
    others = [f"and {len(parts) - _MAX_LISTED} more"] if len(parts) > _MAX_LISTED else []
    return "; ".join(parts[:_MAX_LISTED] + others)


def capitalised(words: str) -> str:
    """Raise the first letter, and leave the others as they are."""
    return words[:1].upper() + words[1:]


def model_in_words(model: str) -> str:
    """Name a model in a sentence. A lone score column has no name of its own."""
    return "the model" if model == ONLY_MODEL else f"the model {model!r}"


def candidate_in_words(candidate: Candidate) -> str:
    """Name a candidate without bins, such as "the model 'erm' cut at 0.5"."""
    model, cuts = model_in_words(candidate.model), candidate.routes[0].cuts
    return f"{model} cut at {format_threshold(cuts[0])}" if cuts else f"the classes that {model} predicts"


def policy_legend(names: Iterable[str]) -> str:
    """Explain policies' names, as in "pcmu: the paper's rule." A priority tier's name explains itself."""
    policies = [policy_named(name) for name in dict.fromkeys(names)]
    entries = [f"{p.name}: {p.label}" for p in policies if p.scale != "tier" and p.label != p.name]
    return f"{'; '.join(entries)}." if entries else ""


def cost_unit(system: System) -> str:
    """Return the unit of a simulated cost."""
    if system.is_long_run:
        return f"cost units per {system.time_unit or 'time unit'}"
    return "cost units over the horizon"


def queue_time_axis(times: np.ndarray, time_unit: str | None) -> tuple[np.ndarray, Axis]:
    """Convert mean queue times to the largest unit in which one reaches 1. Return them with their axis."""
    if not time_unit:
        return times, Axis("mean queue time", "the queue's time unit")
    seconds = times * UNITS[time_unit]
    longest = np.nanmax(seconds, initial=0)
    unit = next((name for name in ("days", "hours", "minutes") if longest >= UNITS[name]), "seconds")
    return seconds / UNITS[unit], Axis(f"mean queue time ({unit})")  # the CSV needs the unit too
