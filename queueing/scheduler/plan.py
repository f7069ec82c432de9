"""`Plan`, which selection writes to scheduler.json, and `ServingOrder`, by which schedulers follow it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from queueing.errors import InputError, quoted_list, require_choice, suggest
from queueing.files import read_json
from queueing.names import TOXIC, label_key, name_key
from queueing.policies import POLICIES, belief_for
from queueing.policies.index_table import IndexTable
from queueing.policies.policy import ResolvedPolicy
from queueing.quantities import Time
from queueing.scheduler.combination import Combination
from queueing.scheduler.intake import Intake, Route, ScoreForm, Weighting
from queueing.system import System
from queueing.system.description import describe, system_from
from queueing.theory.limit import surrogate_costs

# A plan is written in the earliest version that holds it, so that earlier releases open it if they can.
FORMAT_VERSION, VERSION_WITH_WEIGHTS, _VERSION_WITH_TABLE, _PLAIN_VERSION = 6, 5, 4, 3


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a scheduler needs: how scores map to queues, and the policy that chooses among the queues.

    - `model`, `policy`: the names of the classifier and of the policy.
    - `routes`: one for each of `system.groups`.
    - `confusion`: the estimated confusion matrix Q, with a row for each class and a column for each queue.
    - `nominal`: for each queue, the true class that its jobs are predicted to have.
    - `form`: how the classifier writes its scores.
    - `parameters`: the policy's parameters, such as a look-ahead time or each queue's priority tier.
    - `rows`: how many labelled rows of each class Q was estimated from, if that is known.
    - `table`: the tabulated priority index of a user-defined policy, or None for a built-in one.
    - `weighting`: how a job's weight decides its queue, if it does. `confusion` then covers every band.
    """

    model: str
    policy: str
    system: System
    routes: tuple[Route, ...]
    confusion: np.ndarray
    nominal: np.ndarray
    form: ScoreForm = field(default_factory=ScoreForm)
    parameters: tuple[float, ...] = ()
    rows: tuple[int, ...] = ()
    table: IndexTable | None = None
    weighting: Weighting | None = None

    def __post_init__(self) -> None:
        queues = set(range(self.system.check_confusion(self.confusion).shape[1]))
        if not self.table:
            require_choice("policy", self.policy, (name for name in POLICIES if POLICIES[name].deployable))
        elif len(self.table.values) != len(queues):
            raise InputError("A plan's index table needs an entry for each queue.")
        routed_to = {queue for route in self.routes for queue in route.queues}
        band_size, left_over = divmod(len(queues), self.band_count)
        if len(self.routes) != len(self.system.groups) or left_over or not routed_to <= set(range(band_size)):
            raise InputError("A plan needs a route for each group, to queues that its confusion matrix has.")
        label_count = len(self.system.labels)
        urgencies = [route.urgency for route in self.routes if route.urgency]
        if any({len(urgency.weights), len(urgency.rates)} != {label_count} for urgency in urgencies):
            raise InputError("A route's urgency needs a weight and a rate for each label.")
        combination = self.form.combination
        if combination and {len(term.if_missing) for term in combination.terms} != {label_count}:
            raise InputError("A plan's combination needs terms with an effect on each label.")

    def __repr__(self) -> str:
        return f"<Plan: {self.model} with {self.policy}, {len(self.nominal):,} queues>"

    @cached_property
    def resolved_policy(self) -> ResolvedPolicy:
        """The policy object. A user-defined one is rebuilt from `table`, so no user code is imported."""
        return self.table.as_policy(self.policy) if self.table else POLICIES[self.policy]

    @property
    def band_count(self) -> int:
        """The number of weight bands, which is 1 without any."""
        return len(self.weighting.means) if self.weighting else 1

    @property
    def band_size(self) -> int:
        """The number of queues in each weight band."""
        return len(self.nominal) // self.band_count

    @property
    def plain_confusion(self) -> np.ndarray:
        """Q with the weight bands pooled, so that its columns are the routes' queues."""
        return np.reshape(self.confusion, (len(self.system), self.band_count, -1)).sum(axis=1)

    def intakes(self) -> list[Intake]:
        """Return the intake of each group."""
        system, confusion = self.system, self.plain_confusion
        flows = (
            system.arrival_rates * np.array([1 / system.service_rates, surrogate_costs(system)]) @ confusion
        )
        return [
            Intake(system, route, self.form, _typical_queue(route, *flows), self.weighting, self.band_size)
            for route in self.routes
        ]

    @property
    def scale(self) -> str:
        """The scale of the scores. A multiclass plan ignores "percent", as each job's sum shows it."""
        scale = self.form.scale
        return "probability" if scale == "percent" and not self.system.is_binary else scale

    @property
    def positive_keys(self) -> frozenset[str]:
        """The `label_key` of each label that counts as positive, apart from the default label 1."""
        return frozenset(map(label_key, self.system.positive_labels)) - {TOXIC}

    @property
    def score_description(self) -> str:
        """What the scores are, for a message, such as "logits of 'spam'"."""
        if self.form.combination:
            return f"several, {quoted_list(self.form.combination.columns)}"
        kind = {"logit": "logits", "percent": "per cent", "probability": "probabilities"}[self.scale]
        return f"{kind} of {quoted_list(self.system.positive_labels)}" if self.positive_keys else kind

    def reads_scores_like(self, other: "Plan") -> bool:
        """Return whether a score means the same to both plans: the same scale and positive labels."""
        if self.positive_keys and other.positive_keys and self.positive_keys != other.positive_keys:
            return False
        return self.scale == other.scale and bool(self.form.combination) == bool(other.form.combination)

    def to_document(self) -> dict[str, Any]:
        """Return the content of scheduler.json."""
        routes = zip(self.system.groups, self.routes, strict=True)
        version = _VERSION_WITH_TABLE if self.table else _PLAIN_VERSION
        if self.weighting or self.form.combination or self.resolved_policy.is_sort:
            version = VERSION_WITH_WEIGHTS
        if self.system.targets_until_start.any():
            version = FORMAT_VERSION
        return {
            "format_version": version,
            "model": self.model,
            "policy": self.policy,
            "parameters": self.parameters,
            "time_unit": self.system.time_unit,
            **{key: value for key, value in asdict(self.form).items() if value is not None},
            "routes": [{"group": group} | route.to_document() for group, route in routes],
            "system": describe(replace(self.system, today=None, daily_variation=0.0)),
            "confusion": self.confusion,
            "nominal": self.nominal,
            "rows": self.rows,
            "one_of": self.system.one_of,  # the team's size, if the system is one reviewer's share of it
            **({"index_table": asdict(self.table)} if self.table else {}),
            **({"weighting": asdict(self.weighting)} if self.weighting else {}),
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Plan":
        """Build a plan from the content of a scheduler.json of any version."""
        form_keys = [form_field.name for form_field in fields(ScoreForm)]
        form = ScoreForm(**{key: document[key] for key in form_keys if key in document})
        if "combination" in document:
            form = replace(form, combination=Combination.from_document(document["combination"]))
        return cls(
            document["model"],
            document["policy"],
            replace(system_from(document["system"]), one_of=document.get("one_of", 1)),
            tuple(map(Route.from_document, document["routes"])),
            np.array(document["confusion"], float),
            np.array(document["nominal"]),
            form,
            tuple(document.get("parameters", ())),
            tuple(document.get("rows", ())),
            IndexTable(**document["index_table"]) if "index_table" in document else None,
            Weighting(**document["weighting"]) if "weighting" in document else None,
        )

    @classmethod
    def load(cls, path: str | Path) -> "Plan":
        """Read a plan from a scheduler.json."""
        document = read_json(path, FORMAT_VERSION)
        with reporting_invalid_file(path):
            return cls.from_document(document)


def _typical_queue(route: Route, loads: np.ndarray, cost_flows: np.ndarray) -> int:
    """Return the queue whose cost per unit of work is nearest to that of its whole group."""
    queues = np.array(route.queues)
    rates = cost_flows / loads.clip(1e-300)
    if route.predictions:  # unlike bins, they come in no order
        queues = queues[np.argsort(rates[queues], kind="stable")]
    mean_rate = cost_flows[queues].sum() / loads[queues].sum()
    # Thin bins are noisy, so first find where the rate crosses the mean, as isotonic regression would.
    last_below = int(np.cumsum(mean_rate * loads[queues] - cost_flows[queues]).argmax())
    return int(min(queues[last_below : last_below + 2], key=lambda queue: abs(rates[queue] - mean_rate)))


@contextmanager
def reporting_invalid_file(path: str | Path) -> Iterator[None]:
    """Turn the errors of parsing an incomplete scheduler file into an `InputError` that names it."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole scheduler file ({error}). Export it again.") from error


def _with_plain_numbers(value: Any) -> Any:
    """Replace a belief's arrays by views that yield Python's numbers, which are several times quicker."""
    if isinstance(value, tuple):
        return type(value)(*map(_with_plain_numbers, value))
    return value.data if isinstance(value, np.ndarray) else value


class ServingOrder:
    """A plan made ready to serve: it finds each job's intake, and computes each queue's priority index."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._index = plan.resolved_policy.index
        weights = plan.weighting.by_queue(len(plan.nominal)) if plan.weighting else None
        self.belief = belief_for(  # the rates and costs that the policy assumes for each queue
            plan.resolved_policy, plan.system, plan.confusion, plan.nominal, plan.parameters, weights
        )
        self._plain_belief = _with_plain_numbers(self.belief)
        self._intakes = dict(zip(map(name_key, plan.system.groups), plan.intakes(), strict=True))

    def intake(self, group: object) -> Intake:
        """Return the intake of a group. A plan without groups has one for all jobs."""
        intake = self._intakes.get("") or self._intakes.get(name_key(group))  # "" means no groups
        if intake is None:
            raise InputError(f"group {group!r} is not known. {suggest(group, self.plan.system.groups)}")
        return intake

    def warn_if_ignored(self, has_group: bool, has_weight: bool) -> None:
        """Warn the caller of `add` if they give a group or a weight that the plan has no use for."""
        if has_group and "" in self._intakes:
            warnings.warn(
                "This plan has no groups, so group= does not change a job's place. If groups should matter, "
                "check that this is the right plan, and that its queue file names them.",
                RuntimeWarning,
                stacklevel=3,
            )
        if has_weight and not self.plan.weighting:
            warnings.warn(
                "This plan does not go by weights, so weight= is kept but does not change a job's place. If "
                "it should, select again from scores with a weight column.",
                RuntimeWarning,
                stacklevel=3,
            )

    def index(self, queue: int, length: int, age: Time) -> float:
        """Return the priority index of a queue whose oldest job has this `age`. The largest is served."""
        received = 0.0  # a waiting job has had no service
        return self._index(self._plain_belief, queue, length, age if age > 0 else 0.0, received)
