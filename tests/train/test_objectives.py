import math
import subprocess
import sys

import numpy as np
import pytest

from queueing import InputError
from train.objectives import Objective, groupdro_step


def test_a_groupdro_step_by_hand():
    # The mean losses are 1, 3 and, for the absent group, 0.
    weights, per_row = groupdro_step(
        np.array([0.5, 0.25, 0.25]), np.array([4, 6, 0]), np.array([4, 2, 0]), 0.01
    )
    grown = np.array([0.5 * math.exp(0.01), 0.25 * math.exp(0.03), 0.25])
    assert weights == pytest.approx(grown / grown.sum(), abs=1e-15)
    assert per_row[:2] == pytest.approx(weights[:2] / [4, 2])


@pytest.mark.parametrize(
    ("name", "expected"),
    [("erm", [0.72, 0.08, 0.18, 0.02]), ("reweighted", [0.4, 0.4, 0.1, 0.1]), ("groupdro", [0.25] * 4)],
)
def test_sampler_frequencies(name, expected):
    groups = np.repeat(range(4), [72_000, 8_000, 18_000, 2_000])
    drawn = Objective(name).sample_epoch(groups % 2, groups, 0, 0)
    assert np.bincount(groups[drawn]) / len(groups) == pytest.approx(expected, abs=0.005)
    assert (len(set(drawn)) == len(groups)) == (name == "erm")
    assert (drawn != Objective(name).sample_epoch(groups % 2, groups, 0, 1)).any()


def test_training_groups(comments):
    rows = comments.positions("train")
    codes, names = Objective("groupdro").training_groups(comments, rows)
    assert names == ["black=0,label=0", "black=0,label=1", "black=1,label=0", "black=1,label=1"]
    assert (codes == (2 * comments.mentions.black + comments.rows.label)[rows]).all()
    with pytest.raises(InputError, match="Did you mean 'female'"):
        Objective("groupdro", groups=["femal"]).training_groups(comments, rows)


def test_objectives_recipes_and_records_import_without_torch():
    code = "import sys, train.objectives, train.recipes, train.records; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
