import math

import pytest

from queueing import JobClass, System, Target


@pytest.fixture(scope="session")
def rare_class_team():
    """Make a team of three, in which a `share` of a rare class is due within a third of a time unit."""

    def make(share, arrival_rate=0.02):
        classes = [JobClass(1, arrival_rate, 30, 1, target=Target(1 / 3, share)), JobClass(0, 50, 20, 1)]
        return System(classes, horizon=math.inf, sharing="shared", reviewers=3)

    return make
