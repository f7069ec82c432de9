"""A system as plain data: the content of a queue file, and of an exported scheduler."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from queueing.errors import InputError, suggest
from queueing.names import name_key, tidy
from queueing.system.classes import JobClass, Target
from queueing.system.costs import Cost
from queueing.system.definition import MAX_CLASSES, System
from queueing.system.distributions import ArrivalShift, Distribution, ServiceShift
from queueing.system.shifts import Shift
from queueing.system.times import read_time, unit_name

_TEAM_KEYS = ("time_unit", "sharing", "reviewers", "shifts", "arrival_profile")
SYSTEM_KEYS = ("horizon", "arrivals", "arrival_shift", "service_shift", "positive", *_TEAM_KEYS)
_SERVICE_LEVEL_KEYS = ("target", "patience", "abandonment_cost")
OPTIONAL_CLASS_KEYS = ("cost", "group", "service", *_SERVICE_LEVEL_KEYS)
RATE_KEYS = ("arrival_rate", "service_rate")
STAFFING_KEYS = ("reviewers", "shifts")
MAX_SHIFTS = 2_000


@contextmanager
def located(place: object) -> Iterator[None]:
    """Say where a mistake is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def check_keys(entry: Any, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Any]:
    """The mapping with tidied keys."""
    if not isinstance(entry, dict):
        raise InputError(f"expected keys such as {[*required, *optional][0]!r}, each with a value.")
    found = {name_key(key).replace(" ", "_"): value for key, value in entry.items()}
    if len(found) < len(entry):
        raise InputError("a key is given twice. Remove one.")
    for key in found:
        if key.isdigit():  # YAML reads {rate: 2,5} as a rate of 2 and a key 5
            raise InputError(f"a number ends in ',{key}'. Write it with a decimal point and no other marks.")
        if key not in (*required, *optional):
            raise InputError(f"{key!r} is not a known key. {suggest(key, (*required, *optional))}")
    if missing := [key for key in required if found.get(key) in (None, "")]:
        raise InputError(f"{missing[0]} is missing. Add it.")
    return found


def number(value: Any) -> Any:
    """Text that spells a number as that number. Anything else is left for the caller's check to name."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def class_entries(entries: Any) -> list[Any]:
    if not isinstance(entries, list) or not 1 <= len(entries) <= MAX_CLASSES:
        raise InputError(f"classes must be a list of 1 to {MAX_CLASSES} entries.")
    return entries


def system_from(description: Any) -> System:
    """With `sharing` or `shifts`, and no horizon, it is judged in the long run."""
    found = check_keys(description, ["classes"], SYSTEM_KEYS)
    unit = unit_name(found["time_unit"]) if "time_unit" in found else None
    classes = []
    for position, entry in enumerate(class_entries(found["classes"]), 1):
        with located(f"class {position}"):
            classes.append(_job_class(entry, unit))
    usual_horizon = math.inf if is_team(found) else 1.0
    options = _team(found) | {"horizon": read_time("horizon", found.get("horizon", usual_horizon), unit)}
    options["time_unit"] = unit
    options["positive"] = found.get("positive", ())
    with located("arrivals"):
        options["arrivals"] = _distribution(found.get("arrivals"))
    if found.get("arrival_shift"):
        with located("arrival_shift"):
            shift = check_keys(found["arrival_shift"], ["amplitude", "frequency"], ["floor"])
            options["arrival_shift"] = ArrivalShift(**{key: number(value) for key, value in shift.items()})
    if found.get("service_shift"):
        with located("service_shift"):
            shift = check_keys(found["service_shift"], ["decline", "floor"])
            options["service_shift"] = ServiceShift(_numbers(shift["decline"]), number(shift["floor"]))
    return System(classes, **options)


def is_team(description: dict[str, Any]) -> bool:
    return "sharing" in description or "shifts" in description


def has_staffing(description: dict[str, Any]) -> bool:
    return any(key in description for key in STAFFING_KEYS)


def describe(system: System) -> dict[str, Any]:
    """What `system_from` reads back. Keys that a system does not use are left out, so fingerprints hold."""
    described: dict[str, Any] = {
        "classes": [_describe_class(job_class) for job_class in system.classes],
        "horizon": system.horizon,
        "arrivals": asdict(system.arrivals),
        "arrival_shift": system.arrival_shift and asdict(system.arrival_shift),
        "service_shift": system.service_shift and asdict(system.service_shift),
    }
    team = {
        "time_unit": system.time_unit,
        "sharing": system.sharing or ("shared" if system.is_long_run else None),
        "reviewers": system.reviewers if system.reviewers > 1 else None,
        "shifts": [describe_shift(shift) for shift in system.shifts],
        "arrival_profile": list(system.arrival_profile),
    }
    if system.is_long_run:
        del described["horizon"]
    if system.positive:
        described["positive"] = list(system.positive_labels)
    return described | {key: value for key, value in team.items() if value}


def describe_shift(shift: Shift) -> dict[str, Any]:
    return {"days": shift.days, "from": shift.start, "to": shift.end, "reviewers": shift.reviewers}


def _describe_class(job_class: JobClass) -> dict[str, Any]:
    described = {
        key: value for key, value in asdict(job_class).items() if value or key not in _SERVICE_LEVEL_KEYS
    }
    if job_class.cost is None:
        return described
    if not isinstance(job_class.cost, Cost):
        raise InputError("A cost given as a function cannot be stored. Use powers or a polynomial.")
    keys = ("coefficient", "power", "deadline")
    return described | {"cost": [dict(zip(keys, term, strict=False)) for term in job_class.cost.terms]}


def _team(found: dict[str, Any]) -> dict[str, Any]:
    team: dict[str, Any] = {"reviewers": _count(found.get("reviewers", 1))}
    if "sharing" in found:
        team["sharing"] = name_key(found["sharing"])
    if "arrival_profile" in found:
        team["arrival_profile"] = _numbers(found["arrival_profile"])
    if "shifts" in found:
        if "reviewers" in found:
            raise InputError("reviewers and shifts each say who is on duty. Leave one of them out.")
        if not isinstance(found["shifts"], list) or not 1 <= len(found["shifts"]) <= MAX_SHIFTS:
            raise InputError(f"shifts must be a list of 1 to {MAX_SHIFTS:,} entries.")
        team["shifts"] = []
        for position, entry in enumerate(found["shifts"], 1):
            with located(f"shift {position}"):
                team["shifts"].append(_shift(entry))
    return team


def _shift(entry: Any) -> Shift:
    found = check_keys(entry, ["from", "to", "reviewers"], ["days"])
    days = found.get("days")
    days = ", ".join(map(str, days)) if isinstance(days, list) else days
    return Shift(found["from"], found["to"], _count(found["reviewers"]), days or None)


def _job_class(entry: Any, unit: str | None) -> JobClass:
    found = check_keys(entry, ["label", *RATE_KEYS], OPTIONAL_CLASS_KEYS)
    if any(isinstance(found.get(key), list | dict) for key in ("label", "group")):
        raise InputError("label and group must each be one name.")
    return JobClass(
        tidy(found["label"]),
        number(found["arrival_rate"]),
        number(found["service_rate"]),
        None if found.get("cost") in (None, "") else _cost(found["cost"], unit),
        tidy(found.get("group")) or None,
        _distribution(found.get("service")),
        _target(found["target"], unit) if "target" in found else None,
        None
        if name_key(found.get("patience")) == "never"
        else read_time("patience", found.get("patience"), unit),
        number(found.get("abandonment_cost", 0.0)),
    )


def _cost(entry: Any, unit: str | None) -> Cost:
    if not isinstance(entry, list | dict):
        return Cost.quadratic(number(entry))
    if isinstance(entry, dict) and "polynomial" in map(name_key, entry):
        return Cost.polynomial(_numbers(check_keys(entry, ["polynomial"])["polynomial"]))
    with located("cost"):
        terms = [_term(part, unit) for part in (entry if isinstance(entry, list) else [entry])]
    return Cost(tuple(terms))


def _term(entry: Any, unit: str | None) -> tuple[Any, ...]:
    """The power of a term with a deadline is 1 unless it is given."""
    has_deadline = isinstance(entry, dict) and "deadline" in map(name_key, entry)
    required = ["coefficient", "deadline" if has_deadline else "power"]
    found = check_keys(entry, required, ["power", "deadline"])
    deadline = read_time("deadline", found.get("deadline", 0), unit)
    return number(found["coefficient"]), number(found.get("power", 1)), deadline


def _target(entry: Any, unit: str | None) -> Target:
    with located("target"):
        found = check_keys(entry, ["within", "share"])
        share = number(found["share"])
        if isinstance(share, str) and isinstance(percent := number(share.removesuffix("%")), float):
            share = percent / 100
        return Target(read_time("within", found["within"], unit), share)


def _count(value: Any) -> Any:
    value = number(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _distribution(entry: Any) -> Distribution:
    if not isinstance(entry, dict):
        return Distribution(name_key(entry) or "exponential")
    found = check_keys(entry, ["kind"], ["cv"])
    return Distribution(name_key(found["kind"]), number(found.get("cv")))


def _numbers(entry: Any) -> tuple[Any, ...]:
    return tuple(map(number, entry if isinstance(entry, list) else [entry]))
