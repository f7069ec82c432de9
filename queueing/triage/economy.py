"""The rates and costs of a triage system, and the paper's three cases."""

from dataclasses import dataclass

from queueing.errors import InputError, is_number, require_positive

Pair = tuple[float, float]


@dataclass(frozen=True)
class Economy:
    """Rates and costs, each pair as (toxic, non-toxic). The defaults are Appendix I's third case.

    A job costs `filter_costs` if it is passed unreviewed, and `removal_costs` if it is removed unreviewed.
    A reviewed job costs `flagged_costs` (c_tp, c_fp) or `unflagged_costs` (c_fn, c_tn) by its prediction.
    """

    arrival_rates: Pair = (10_000, 40_000)
    service_rates: Pair = (50, 200)
    delay_costs: Pair = (15, 1)
    filter_costs: Pair = (20, -3)
    removal_costs: Pair | None = None
    flagged_costs: Pair = (-3, 3)
    unflagged_costs: Pair = (3, -3)
    reviewer_cost: float = 800
    horizon: float = 1.0

    def __post_init__(self) -> None:
        for key, pair in vars(self).items():
            if key.endswith("s") and pair is not None and not (len(pair) == 2 and all(map(is_number, pair))):
                raise InputError(f"{key} must be two numbers, for label 1 and then label 0, not {pair!r}.")
        for key in ("arrival_rates", "service_rates", "delay_costs"):
            require_positive(key, min(getattr(self, key)))
        require_positive("reviewer_cost", self.reviewer_cost)
        require_positive("horizon", self.horizon)


CASES = {
    "filtering": Economy(filter_costs=(200, -3)),
    "hiring": Economy(reviewer_cost=8000),
    "tradeoff": Economy(),
}
