"""The result dataclasses round-trip the JSON that earlier releases stored."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from evaluate.selection import Saving
from evaluate.triage import TriagePlan
from pipeline.run import results
from pipeline.run.json_form import from_jsonable, to_jsonable
from pipeline.run.stored import load

STORED = Path(__file__).parents[2] / "stored/version_1"
HEADER = ("format_version", "fingerprint", "settings", "inputs", "versions", "files")
KINDS = {
    "run/confusion": results.ConfusionResult,
    "run/select": results.SelectResult,
    "run/simulate": results.SimulateResult,
    "run/triage": TriagePlan,
    "trained/train/erm": results.TrainedModel,
    "trained/score/erm": results.ScoredModel,
    "trained/score": results.ScoreResult,
    "trained/sweep": results.SweepResult,
    "trained/dqn/setting_000": results.TrainedNetwork,
}


def with_keys_of(value, stored):
    """Return `value` less the keys that later releases added."""
    if isinstance(stored, dict):
        return {key: with_keys_of(value[key], item) for key, item in stored.items()}
    if isinstance(stored, list):
        return [with_keys_of(*pair) for pair in zip(value, stored, strict=True)]
    return value


@pytest.mark.parametrize("step", KINDS)
def test_a_released_result_round_trips(step):
    document = json.loads((STORED / step / "result.json").read_bytes())
    expected = {key: value for key, value in document.items() if key not in HEADER}
    written = with_keys_of(to_jsonable(load(STORED / step, KINDS[step]).result), expected)
    # As text, 1 and 1.0 differ.
    assert json.dumps(written) == json.dumps(expected)


def test_a_non_finite_number_is_null_in_the_file_and_nan_in_a_float():
    stored = to_jsonable(Saving("a", "fcfs", 0.0, 0.0, math.nan, math.inf))
    assert (stored["saving"], stored["saving_stderr"]) == (None, None)
    assert math.isnan(from_jsonable(Saving, stored | {"from_a_later_release": 1}).saving)
    np.testing.assert_array_equal(from_jsonable(np.ndarray, [[1.5, None]]), [[1.5, math.nan]])


@pytest.mark.parametrize(
    ("file", "key"),
    [("result.json", "fingerprint"), ("result.json", "recommended"), ("candidates.json", "candidates")],
)
def test_a_file_that_lacks_a_key_is_named(cli, mine, file, key):
    cli("stage=select", *mine, "select.max_bins=0")
    path = Path("run/select", file)
    document = json.loads(path.read_bytes())
    del document[key]
    path.write_text(json.dumps(document))
    error = cli.error("stage=report")
    assert error.startswith(f"Error: {path} is damaged") and key in error
