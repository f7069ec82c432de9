"""Sentences whose meaning depends on a figure's sign or on a verdict."""

from types import SimpleNamespace

import pytest

from pipeline.report.formatting import saving_figure
from pipeline.report.replay import is_worse_than_fcfs
from queueing import JobClass, System, Target


@pytest.mark.parametrize(
    ("saving", "interval", "value", "direction", "ends"),
    [
        (0.8, (0.7, 0.9), "80.0%", "less", "70.0% to 90.0% less"),
        (-0.2, (-0.3, -0.1), "20.0%", "more", "10.0% to 30.0% more"),
        (-0.15, (-0.37, 0.07), "15.0%", "more", "7.0% less to 37.0% more"),
        (0.1, (-0.05, 0.2), "10.0%", "less", "5.0% more to 20.0% less"),
    ],
)
def test_a_key_figure_and_its_interval_point_the_same_way(saving, interval, value, direction, ends):
    figure = saving_figure(saving, interval, "cost")
    assert (figure.value, figure.label) == (value, f"{direction} cost") and figure.detail.endswith(ends)


@pytest.mark.parametrize(
    ("saving_interval", "fcfs_interval", "is_worse"),
    [
        ((-4, -1), (0.953, 0.982), True),
        ((-4, -1), (0.93, 0.982), False),  # the plan may still be needed for the target
        ((-4, 0.1), (0.953, 0.982), False),
    ],
)
def test_a_costlier_plan_yields_to_fcfs_if_that_meets_the_targets(saving_interval, fcfs_interval, is_worse):
    system = System([JobClass(1, 1, 10, 1, target=Target(within=1, share=0.95))], sharing="shared")
    fcfs = SimpleNamespace(policy="fcfs", within_target=[0.967], within_target_intervals=[fcfs_interval])
    plan = SimpleNamespace(intervals={"saving": saving_interval})
    assert is_worse_than_fcfs(plan, SimpleNamespace(results=[fcfs]), system) == is_worse
