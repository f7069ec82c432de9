"""Fill numba's cache, so that the first command does not wait for the compiler."""

from evaluate.selection import select
from queueing import preset, simulate
from queueing.policies import POLICIES

if __name__ == "__main__":
    simulate(preset(), list(POLICIES), paths=2)
    select({"label": [0, 1, 0, 1] * 5, "score": [0.1, 0.4, 0.6, 0.9] * 5}, preset("two_class"))
