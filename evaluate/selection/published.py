"""The candidates of the paper's Tables 3 (test) and 4 (validation). These figures are the paper's."""

import numpy as np

from evaluate.candidates import Candidate, bin_routes, shares, threshold_name, threshold_routes
from queueing.errors import InputError
from queueing.names import name_key
from queueing.system import System
from queueing.system.presets import GROUPS, preset

# (model, threshold): accuracy on toxic, then on non-toxic comments, in the order of GROUPS.
_VAL = {
    ("erm", 0.05): ((0.857, 0.887, 0.859, 0.823, 0.862), (0.593, 0.589, 0.888, 0.882, 0.668)),
    ("erm", 0.5): ((0.598, 0.657, 0.688, 0.67, 0.547), (0.882, 0.86, 0.959, 0.96, 0.903)),
    ("erm", 0.95): ((0.402, 0.392, 0.526, 0.466, 0.331), (0.974, 0.962, 0.983, 0.988, 0.973)),
    ("groupdro", 0.05): ((0.845, 0.892, 0.842, 0.823, 0.845), (0.581, 0.562, 0.902, 0.891, 0.705)),
    ("reweighted", 0.05): ((0.806, 0.877, 0.838, 0.809, 0.812), (0.64, 0.621, 0.9, 0.895, 0.728)),
}
_TEST = {
    ("erm", 0.05): ((0.883, 0.909, 0.853, 0.821, 0.868), (0.601, 0.594, 0.891, 0.883, 0.649)),
    ("erm", 0.5): ((0.609, 0.677, 0.678, 0.631, 0.546), (0.898, 0.869, 0.959, 0.961, 0.916)),
    ("erm", 0.95): ((0.394, 0.445, 0.506, 0.46, 0.295), (0.975, 0.967, 0.986, 0.989, 0.986)),
    ("groupdro", 0.05): ((0.893, 0.89, 0.817, 0.826, 0.817), (0.597, 0.596, 0.896, 0.886, 0.689)),
    ("reweighted", 0.05): ((0.843, 0.886, 0.832, 0.81, 0.804), (0.661, 0.649, 0.891, 0.883, 0.723)),
}
_ERM_CUTS = (0.05, 0.5, 0.95)


def published_candidates(system: System) -> list[Candidate]:
    """The five published candidates, and `erm@bins`: the three ERM thresholds as four bins per group."""
    if set(map(name_key, system.groups)) != set(map(name_key, GROUPS)):
        raise InputError(
            f"The published matrices need a queue with the groups {', '.join(GROUPS)}. Use queue=paper."
        )
    columns = [list(map(name_key, GROUPS)).index(name_key(group)) for group in system.groups]
    # The paper gives no counts. Its arrival rates are the classes' frequencies, which is what accuracy needs.
    frequencies = preset("paper").arrival_rates.reshape(2, -1)

    def candidate(name: str, model: str, kind: str, routes: tuple) -> Candidate:
        matrices = np.zeros((2, len(system), sum(len(route.queues) for route in routes)))
        for matrix, table in zip(matrices, (_VAL, _TEST), strict=True):
            for (toxic, safe), route, g in zip(system.binary_pairs(), routes, columns, strict=True):
                caught = [1, *(table[model, cut][0][g] for cut in route.cuts), 0]
                cleared = [0, *(table[model, cut][1][g] for cut in route.cuts), 1]
                matrix[toxic, route.queues] = -np.diff(caught) * frequencies[0, g]
                matrix[safe, route.queues] = np.diff(cleared) * frequencies[1, g]
        commonest = (system.arrival_rates[:, None] * shares(matrices[0])).argmax(axis=0)
        nominal = commonest if kind == "bins" else np.arange(len(system))
        return Candidate(name, model, kind, routes, matrices[0], matrices[1], nominal, counted=False)

    found = [candidate(threshold_name(m, t), m, "threshold", threshold_routes(system, t)) for m, t in _VAL]
    return [*found, candidate("erm@bins", "erm", "bins", bin_routes([_ERM_CUTS] * len(GROUPS)))]
