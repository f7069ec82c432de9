"""Compile what the first command would wait for: numba's kernels, and the bytecode of large imports.

pip would compile every installed file on one core, and most of them are never imported.
"""

import subprocess
import sys

from evaluate.selection import select
from queueing import preset, simulate
from queueing.policies import POLICIES

IMPORTS = "import train.loop, train.dqn, pipeline.stages.report; from transformers import DistilBertModel"

if __name__ == "__main__":
    with subprocess.Popen([sys.executable, "-c", IMPORTS]):
        simulate(preset(), list(POLICIES), paths=2)
        select({"label": [0, 1, 0, 1] * 5, "score": [0.1, 0.4, 0.6, 0.9] * 5}, preset("two_class"))
