"""The decision in plain words, for the terminal and the report."""

from pipeline.run.folder import Result

POLICY_WORDS = {
    "posterior": "serve the queue whose oldest job is expected to lose most per unit of work",
    "pcmu_age": "serve the queue with the highest cost rate times service rate, by its oldest job's age",
    "pcmu": "serve the queue with the highest cost rate times service rate, by its length",
    "fcfs": "serve jobs in order of arrival",
}


def load_warning(load: float) -> list[str]:
    if 0.8 <= load <= 1.2:
        return []
    advice = " Rates are for one reviewer: if several share the work, set reviewers in the queue file." * (
        load > 1
    )
    return [
        f"The load is {load:.3g}, far from 1, where regret is a weak guide. Trust the simulation.{advice}"
    ]


def recommendation(selection: Result) -> str:
    best = selection["recommended"]
    most = max(map(len, best["cuts"].values()))
    groups = " in each group" * (len(best["cuts"]) > 1)
    sorting = "sort jobs by its predicted class"
    if best["candidate"].endswith("@bins"):
        sorting = f"cut its score into up to {most + 1} bins{groups}" if most else f"keep one queue{groups}"
    elif most:
        sorting = f"cut its score at {next(iter(best['cuts'].values()))[0]:g}"
    return (
        f"Recommended: {best['candidate']} with {best['policy']}. "
        f"Use the model {best['model']}, {sorting}, and {POLICY_WORDS[best['policy']]}."
    )


def saving(savings: Result, held_out: bool) -> list[str]:
    def against(role: str, what: str) -> str:
        share, error = savings[role]["saving"], 2 * savings[role]["saving_stderr"]
        return f"{abs(share):.1%} (±{error:.1%}) {'less' if share >= 0 else 'more'} than {what}"

    if not savings or savings["fcfs"]["saving"] is None:
        return []
    parts = (
        against("fcfs", "first come, first served"),
        against("paper_rule", f"the paper's rule on {savings['paper_rule']['candidate']}"),
        against(
            "most_accurate", f"that rule on the most accurate model, {savings['most_accurate']['candidate']}"
        ),
    )
    data = "test data" if held_out else "the data it was chosen on"
    return [
        f"Simulated on {data}, its waits cost {parts[0]}; {parts[1]}; and {parts[2]}.",
        "The ± covers the simulation's noise, and not that of the data.",
    ]


def robustness(selection: Result) -> list[str]:
    cases = selection["sensitivity"]
    moved = [case for case in cases if case["selected"] != selection["selected"]]
    if not moved:
        return [f"{selection['selected']} stays the pick when any one cost or rate is halved or doubled."]
    worst = max(moved, key=lambda case: case["extra_cost"])
    return [
        f"Halving or doubling a cost or rate moves the pick in {len(moved)} of {len(cases)} cases. At worst, "
        f"with the {worst['parameter'].replace('_', ' ')} of {worst['job_class']} times {worst['factor']:g}, "
        f"keeping it costs {worst['extra_cost']:.1%} more than {worst['selected']}."
    ]


def confidence(selection: Result) -> list[str]:
    selected = f"Selected by the paper's criterion: {selection['selected']}."
    return [selected, *selection["verdict"], *robustness(selection)]


def is_held_out(selection: Result) -> bool:
    return selection["candidates"][0]["test_regret"] is not None


def decision(selection: Result, savings: Result) -> list[str]:
    return [*confidence(selection), recommendation(selection), *saving(savings, is_held_out(selection))]


def triage_plan(plan: Result) -> list[str]:
    removal = f", and remove from {plan['removal_level']:.4g} up" if plan["removal_level"] is not None else ""
    sentences = [
        f"Pass scores under {plan['filter_level']:.4g} unreviewed, flag from {plan['toxic_level']:.4g} up"
        f"{removal}. At a load of exactly 1 that takes {plan['reviewers']:,.2f} reviewers."
    ]

    def waits(staffing: Result) -> str:
        named = zip(staffing["mean_wait"], ("toxic", "other"), strict=True)
        return " and ".join(f"{wait:.3g} for {name} jobs" for wait, name in named if wait is not None)

    if staffing := plan["staffing"]:
        sentences.append(
            f"In the long run, staff {staffing['reviewers']:,} reviewers at load {staffing['load']:.2f}. "
            f"With jobs dealt at random, expect a mean time to decision of {waits(staffing)}."
        )
    if plan["simulated"]:
        sentences.append(
            f"With one shared queue, simulation gives {waits(plan['simulated']['shared']['staffing'])}."
        )
    return sentences
