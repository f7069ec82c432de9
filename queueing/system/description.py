"""A system as plain data: the content of a queue file, and of an exported scheduler."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from queueing.errors import InputError, suggest
from queueing.names import name_key, tidy
from queueing.system.classes import JobClass
from queueing.system.costs import Cost
from queueing.system.definition import MAX_CLASSES, System
from queueing.system.distributions import Distribution
from queueing.system.rate_shifts import ArrivalShift, ServiceShift

SYSTEM_KEYS = ("horizon", "arrivals", "arrival_shift", "service_shift")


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
    found = check_keys(description, ["classes"], SYSTEM_KEYS)
    classes = []
    for position, entry in enumerate(class_entries(found["classes"]), 1):
        with located(f"class {position}"):
            classes.append(_job_class(entry))
    options: dict[str, Any] = {"horizon": number(found.get("horizon", 1.0))}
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


def describe(system: System) -> dict[str, Any]:
    """What `system_from` reads back."""
    classes = []
    for job_class in system.classes:
        if not isinstance(job_class.cost, Cost):
            raise InputError("A cost given as a function cannot be stored. Use powers or a polynomial.")
        terms = [{"coefficient": coefficient, "power": power} for coefficient, power in job_class.cost.terms]
        classes.append(asdict(job_class) | {"cost": terms})
    return asdict(system) | {"classes": classes}


def _job_class(entry: Any) -> JobClass:
    found = check_keys(entry, ["label", "arrival_rate", "service_rate", "cost"], ["group", "service"])
    if any(isinstance(found.get(key), list | dict) for key in ("label", "group")):
        raise InputError("label and group must each be one name.")
    return JobClass(
        tidy(found["label"]),
        number(found["arrival_rate"]),
        number(found["service_rate"]),
        _cost(found["cost"]),
        tidy(found.get("group")) or None,
        _distribution(found.get("service")),
    )


def _cost(entry: Any) -> Cost:
    if not isinstance(entry, list | dict):
        return Cost.quadratic(number(entry))
    if isinstance(entry, dict) and "polynomial" in map(name_key, entry):
        return Cost.polynomial(_numbers(check_keys(entry, ["polynomial"])["polynomial"]))
    with located("cost"):
        parts = entry if isinstance(entry, list) else [entry]
        terms = [check_keys(part, ["coefficient", "power"]) for part in parts]
    return Cost(tuple((number(term["coefficient"]), number(term["power"])) for term in terms))


def _distribution(entry: Any) -> Distribution:
    if not isinstance(entry, dict):
        return Distribution(name_key(entry) or "exponential")
    found = check_keys(entry, ["kind"], ["cv"])
    return Distribution(name_key(found["kind"]), number(found.get("cv")))


def _numbers(entry: Any) -> tuple[Any, ...]:
    return tuple(map(number, entry if isinstance(entry, list) else [entry]))
