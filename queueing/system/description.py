"""Convert a `System` to and from plain data: the content of a queue file, and of an exported scheduler."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from queueing.errors import InputError, suggest
from queueing.names import clean_name, name_key
from queueing.system.classes import JobClass, Target
from queueing.system.costs import Cost
from queueing.system.definition import MAX_CLASSES, CurrentRule, System
from queueing.system.distributions import ArrivalShift, Distribution, ServiceShift
from queueing.system.shifts import Shift
from queueing.system.times import read_time, unit_name

_TEAM_KEYS = ("time_unit", "sharing", "reviewers", "shifts", "arrival_profile", "daily_variation")
SYSTEM_KEYS = ("horizon", "arrivals", "arrival_shift", "service_shift", "positive", "today", *_TEAM_KEYS)
_SERVICE_LEVEL_KEYS = ("target", "patience", "abandonment_cost")
OPTIONAL_CLASS_KEYS = ("cost", "group", "service", *_SERVICE_LEVEL_KEYS)
RATE_KEYS = ("arrival_rate", "service_rate")
STAFFING_KEYS = ("reviewers", "shifts")
# A limit by convention, far above the 168 shifts of a schedule that changes every hour of the week.
MAX_SHIFTS = 2_000


@contextmanager
def error_location(place: object) -> Iterator[None]:
    """Prefix the message of any `InputError` in the block with `place`, such as "class 2"."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def check_keys(entry: Any, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Any]:
    """Return a mapping with its keys normalised, or raise if one is unknown, repeated or missing."""
    if not isinstance(entry, dict):
        raise InputError(f"expected keys such as {[*required, *optional][0]!r}, each with a value.")
    fields = {name_key(key).replace(" ", "_"): value for key, value in entry.items()}
    if len(fields) < len(entry):
        raise InputError("a key is given twice. Remove one.")
    for key in fields:
        if key.isdigit():  # YAML reads {rate: 2,5} as a rate of 2 and a key 5
            raise InputError(f"a number ends in ',{key}'. Write it with a decimal point and no other marks.")
        if key not in (*required, *optional):
            raise InputError(f"{key!r} is not a known key. {suggest(key, (*required, *optional))}")
    if missing := [key for key in required if fields.get(key) in (None, "")]:
        raise InputError(f"{missing[0]} is missing. Add it.")
    return fields


def parse_number(value: Any) -> Any:
    """Parse text as a number if it is one. Anything else is returned as it is, for the caller to check."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def class_entries(entries: Any) -> list[Any]:
    """Return the value of `classes`, or raise unless it is a list of an allowed length."""
    if not isinstance(entries, list) or not 1 <= len(entries) <= MAX_CLASSES:
        raise InputError(f"classes must be a list of 1 to {MAX_CLASSES} entries.")
    return entries


def system_from(description: Any) -> System:
    """Build a `System` from plain data. A team with no horizon is evaluated in the long run."""
    fields = check_keys(description, ["classes"], SYSTEM_KEYS)
    unit = unit_name(fields["time_unit"]) if "time_unit" in fields else None
    classes = []
    for position, entry in enumerate(class_entries(fields["classes"]), 1):
        with error_location(f"class {position}"):
            classes.append(_parse_class(entry, unit))
    default_horizon = math.inf if is_team(fields) else 1.0
    options = _team(fields) | {"horizon": read_time("horizon", fields.get("horizon", default_horizon), unit)}
    options["time_unit"] = unit
    options["positive"] = fields.get("positive", ())
    with error_location("arrivals"):
        options["arrivals"] = _parse_distribution(fields.get("arrivals"))
    if fields.get("arrival_shift"):
        with error_location("arrival_shift"):
            shift = check_keys(fields["arrival_shift"], ["amplitude", "frequency"], ["floor"])
            options["arrival_shift"] = ArrivalShift(
                **{key: parse_number(value) for key, value in shift.items()}
            )
    if fields.get("service_shift"):
        with error_location("service_shift"):
            shift = check_keys(fields["service_shift"], ["decline", "floor"])
            options["service_shift"] = ServiceShift(_numbers(shift["decline"]), parse_number(shift["floor"]))
    if "today" in fields:
        with error_location("today"):
            options["today"] = _parse_rule(fields["today"], unit)
    return System(classes, **options)


def is_team(description: dict[str, Any]) -> bool:
    """Return whether a description is of a team, and not of the paper's single reviewer."""
    return "sharing" in description or "shifts" in description


def has_staffing(description: dict[str, Any]) -> bool:
    """Return whether a description says how many reviewers there are."""
    return any(key in description for key in STAFFING_KEYS)


def describe(system: System) -> dict[str, Any]:
    """Return the plain data that `system_from` reads back.

    Unused optional keys are left out, because the pipeline hashes this data to find its cached results.
    """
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
        "daily_variation": system.daily_variation,
    }
    if system.is_long_run:
        del described["horizon"]
    if system.positive:
        described["positive"] = list(system.positive_labels)
    if system.today:
        described["today"] = {key: value for key, value in asdict(system.today).items() if value}
    return described | {key: value for key, value in team.items() if value}


def describe_shift(shift: Shift) -> dict[str, Any]:
    """Return a shift as it is written in a queue file."""
    return {"days": shift.days, "from": shift.start, "to": shift.end, "reviewers": shift.reviewers}


def _describe_class(job_class: JobClass) -> dict[str, Any]:
    described = {
        key: value for key, value in asdict(job_class).items() if value or key not in _SERVICE_LEVEL_KEYS
    }
    if job_class.target and not job_class.target.is_until_start:
        del described["target"]["until"]
    if job_class.cost is None:
        return described
    if not isinstance(job_class.cost, Cost):
        raise InputError("A cost given as a function cannot be stored. Use powers or a polynomial.")
    keys = ("coefficient", "power", "deadline")
    return described | {"cost": [dict(zip(keys, term, strict=False)) for term in job_class.cost.terms]}


def _team(fields: dict[str, Any]) -> dict[str, Any]:
    """Parse a description's team keys into arguments for `System`."""
    team: dict[str, Any] = {"reviewers": _whole_number(fields.get("reviewers", 1))}
    if "sharing" in fields:
        team["sharing"] = name_key(fields["sharing"])
    if "arrival_profile" in fields:
        team["arrival_profile"] = _numbers(fields["arrival_profile"])
    if "daily_variation" in fields:
        team["daily_variation"] = _parse_share(fields["daily_variation"])
    if "shifts" in fields:
        if "reviewers" in fields:
            raise InputError("reviewers and shifts each say who is on duty. Leave one of them out.")
        if not isinstance(fields["shifts"], list) or not 1 <= len(fields["shifts"]) <= MAX_SHIFTS:
            raise InputError(f"shifts must be a list of 1 to {MAX_SHIFTS:,} entries.")
        team["shifts"] = []
        for position, entry in enumerate(fields["shifts"], 1):
            with error_location(f"shift {position}"):
                team["shifts"].append(_parse_shift(entry))
    return team


def _parse_rule(entry: Any, unit: str | None) -> CurrentRule:
    fields = check_keys(
        {"sort_by": entry} if isinstance(entry, str) else entry, ["sort_by"], ["overdue_after"]
    )
    sort_by = name_key(fields["sort_by"]).replace(" ", "").replace("×", "*")
    return CurrentRule(sort_by, read_time("overdue_after", fields.get("overdue_after"), unit))


def _parse_shift(entry: Any) -> Shift:
    fields = check_keys(entry, ["from", "to", "reviewers"], ["days"])
    days = fields.get("days")
    days = ", ".join(map(str, days)) if isinstance(days, list) else days
    return Shift(fields["from"], fields["to"], _whole_number(fields["reviewers"]), days or None)


def _parse_class(entry: Any, unit: str | None) -> JobClass:
    fields = check_keys(entry, ["label", *RATE_KEYS], OPTIONAL_CLASS_KEYS)
    if any(isinstance(fields.get(key), list | dict) for key in ("label", "group")):
        raise InputError("label and group must each be one name.")
    patience = fields.get("patience")
    return JobClass(
        label=clean_name(fields["label"]),
        arrival_rate=parse_number(fields["arrival_rate"]),
        service_rate=parse_number(fields["service_rate"]),
        cost=None if fields.get("cost") in (None, "") else _parse_cost(fields["cost"], unit),
        group=clean_name(fields.get("group")) or None,
        service=_parse_distribution(fields.get("service")),
        target=_parse_target(fields["target"], unit) if "target" in fields else None,
        patience=None if name_key(patience) == "never" else read_time("patience", patience, unit),
        abandonment_cost=parse_number(fields.get("abandonment_cost", 0.0)),
    )


def _parse_cost(entry: Any, unit: str | None) -> Cost:
    if not isinstance(entry, list | dict):
        return Cost.quadratic(parse_number(entry))
    if isinstance(entry, dict) and "polynomial" in map(name_key, entry):
        return Cost.polynomial(_numbers(check_keys(entry, ["polynomial"])["polynomial"]))
    with error_location("cost"):
        terms = [_parse_term(part, unit) for part in (entry if isinstance(entry, list | tuple) else [entry])]
    return Cost(tuple(terms))


def _parse_term(entry: Any, unit: str | None) -> tuple[Any, ...]:
    """Return a cost term's coefficient, power and deadline. With a deadline, the power defaults to 1."""
    has_deadline = isinstance(entry, dict) and "deadline" in map(name_key, entry)
    required = ["coefficient", "deadline" if has_deadline else "power"]
    fields = check_keys(entry, required, ["power", "deadline"])
    deadline = read_time("deadline", fields.get("deadline", 0), unit)
    return parse_number(fields["coefficient"]), parse_number(fields.get("power", 1)), deadline


def _parse_target(entry: Any, unit: str | None) -> Target:
    with error_location("target"):
        fields = check_keys(entry, ["within", "share"], ["until"])
        share = _parse_share(fields["share"])
        return Target(
            read_time("within", fields["within"], unit), share, name_key(fields.get("until", "end"))
        )


def _parse_share(value: Any) -> Any:
    """Parse 0.95 or 95%. Anything else is returned as it is, for the caller to check."""
    share = parse_number(value)
    if isinstance(share, str) and isinstance(percent := parse_number(share.removesuffix("%")), float):
        return percent / 100
    return share


def _whole_number(value: Any) -> Any:
    value = parse_number(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _parse_distribution(entry: Any) -> Distribution:
    if not isinstance(entry, dict):
        return Distribution(name_key(entry) or "exponential")
    fields = check_keys(entry, ["kind"], ["cv"])
    return Distribution(name_key(fields["kind"]), parse_number(fields.get("cv")))


def _numbers(entry: Any) -> tuple[Any, ...]:
    return tuple(map(parse_number, entry if isinstance(entry, list | tuple) else [entry]))
