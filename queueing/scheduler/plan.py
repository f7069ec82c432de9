"""A decision to deploy: how scores become queues, what each queue holds, and the serving order."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from queueing.errors import InputError, is_number, require_choice, suggest
from queueing.files import read_json
from queueing.names import label_key
from queueing.policies import POLICIES
from queueing.system import System
from queueing.system.description import describe, system_from

FORMAT_VERSION = 2


def probability(logit: Any) -> Any:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-np.asarray(logit, float)))


@dataclass(frozen=True)
class Route:
    """One group's queues: a score at or above i of the `cuts` joins `queues[i]`.

    A model that names classes has `predictions` in place of cuts, one for each queue.
    """

    queues: tuple[int, ...]
    cuts: tuple[float, ...] = ()
    predictions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        needed = len(self.predictions) or len(self.cuts) + 1
        if len(self.queues) != needed or sorted(self.cuts) != list(self.cuts):
            raise InputError(
                "A route needs rising cuts and one queue more than cuts, or a queue per prediction."
            )

    def queue(self, score: Any, logits: bool = False) -> int:
        if self.predictions:
            if label_key(score) not in self.predictions:
                raise InputError(f"prediction {score!r} is not a class. {suggest(score, self.predictions)}")
            return self.queues[self.predictions.index(label_key(score))]
        if not is_number(score) or not (logits or 0 <= score <= 1):
            raise InputError(f"score must be {'a finite logit' if logits else 'from 0 to 1'}, not {score!r}.")
        return self.queues[bisect_right(self.cuts, float(probability(score) if logits else score))]


@dataclass(frozen=True, eq=False)
class Plan:
    """`routes` follow `system.groups`. `confusion` is the believed Q, with one column per queue.

    `parameters` are the policy's: the reach of `lookahead`, or each queue's tier. `rows` has the labelled
    rows of each class that Q was counted from, where that is known.
    """

    model: str
    policy: str
    system: System
    routes: tuple[Route, ...]
    confusion: np.ndarray
    nominal: np.ndarray
    logits: bool = False
    parameters: tuple[float, ...] = ()
    rows: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        deployable = [name for name, policy in POLICIES.items() if not policy.oracle]
        require_choice("policy", self.policy, deployable)
        queues = set(range(self.system.check_confusion(self.confusion).shape[1]))
        routed_to = {queue for route in self.routes for queue in route.queues}
        if len(self.routes) != len(self.system.groups) or not routed_to <= queues:
            raise InputError("A plan needs a route for each group, to queues that its confusion matrix has.")

    def document(self) -> dict[str, Any]:
        routes = zip(self.system.groups, self.routes, strict=True)
        return {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "policy": self.policy,
            "parameters": self.parameters,
            "time_unit": self.system.time_unit,
            "logits": self.logits,
            "routes": [{"group": group} | asdict(route) for group, route in routes],
            "system": describe(self.system),
            "confusion": self.confusion,
            "nominal": self.nominal,
            "rows": self.rows,
            "one_of": self.system.one_of,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Plan":
        routes = (
            Route(*(tuple(r[key]) for key in ("queues", "cuts", "predictions"))) for r in document["routes"]
        )
        return cls(
            document["model"],
            document["policy"],
            replace(system_from(document["system"]), one_of=document.get("one_of", 1)),
            tuple(routes),
            np.array(document["confusion"], float),
            np.array(document["nominal"]),
            document["logits"],
            tuple(document.get("parameters", ())),
            tuple(document.get("rows", ())),
        )

    @classmethod
    def load(cls, path: str | Path) -> "Plan":
        document = read_json(path, FORMAT_VERSION)
        with refusing_part_of_one(path):
            return cls.from_document(document)


@contextmanager
def refusing_part_of_one(path: str | Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole scheduler file ({error}). Export it again.") from error
