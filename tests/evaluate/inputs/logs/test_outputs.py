import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.headers import SIMULATOR_RECORD
from evaluate.queue_file import open_queue, read_queue
from evaluate.replay.routing import route_jobs
from evaluate.replay.workload import load_replay_inputs

ROWS, RNG = 200, np.random.default_rng(0)
Y = (RNG.random(ROWS) < 0.3).astype(int)
P = (1 / (1 + np.exp(-RNG.normal(2.5 * (Y - 0.6))))).round(3)
FLAG, CONFIDENCE = (P >= 0.5).astype(int), np.maximum(P, 1 - P)
WORDS = np.array(["ham", "spam"])
BINARY = "classes: [{label: 1, cost: 9}, {label: 0, cost: 1}]"
NAMED = "positive: spam\nclasses: [{label: spam, cost: 9}, {label: ham, cost: 1}]"
THREE = "classes: [{label: 2, cost: 9}, {label: 1, cost: 3}, {label: 0, cost: 1}]"


@pytest.fixture
def read(tmp_path):
    def run(queue, columns, logits=False):
        times = {"arrival_time": 1.78e9 + 60 * np.arange(ROWS), "handling_seconds": 30}
        rows = columns if isinstance(columns, pd.DataFrame) else pd.DataFrame(times | columns)
        rows.to_csv(tmp_path / "log.csv", index=False)
        (tmp_path / "queue.yaml").write_text(queue)
        setting = load_replay_inputs(
            open_queue(tmp_path / "queue.yaml").with_scale(logits, None), tmp_path / "log.csv", None, False
        )
        return setting.log, route_jobs(setting.log, setting.file.outline, None, None, 0)

    return run


@pytest.mark.parametrize(
    ("queue", "columns", "logits"),
    [
        (BINARY, {"label": Y, "prediction": FLAG, "score": CONFIDENCE}, None),
        (BINARY, {"true_label": Y, "label": FLAG, "score": CONFIDENCE}, None),
        (
            BINARY + "\nlog: {columns: {label: Verdict}}",
            {"Verdict": Y, "label": FLAG, "score": CONFIDENCE},
            None,
        ),
        (BINARY, {"label": Y, "score_0": 1 - P, "score_1": P}, None),
        (BINARY, {"label": Y, "prediction": P}, None),
        (BINARY, {"label": Y, "score": np.log(P / (1 - P))}, True),
        (BINARY + "\npositive: spam", {"label": WORDS[Y], "score": P}, None),
        (NAMED, {"label": WORDS[Y], "prediction": WORDS[FLAG], "score": CONFIDENCE}, None),
    ],
)
def test_a_logs_outputs_read_as_a_score_tables_do(read, queue, columns, logits):
    log, sorting = read(queue, columns, logits)
    assert sorting.rows.values == {"model": pytest.approx(P)}
    assert (log.true_class == 1 - Y).all() and log.notes == []


def test_per_cent_with_blanks(read):
    log, sorting = read(BINARY, {"label": Y, "Score": np.r_[np.nan, 100 * P[1:]]})
    assert sorting.rows.values["model"][1:] == pytest.approx(P[1:])
    assert sorting.forms["model"].percent and "'Score'" in log.reading[1]


def test_class_probabilities_with_blanks(read):
    kind = np.arange(ROWS) % 3
    shares = 0.1 + 0.7 * np.eye(3)[kind]
    shares[0] = np.nan
    log, sorting = read(THREE, {"label": kind} | {f"score_{k}": shares[:, k] for k in range(3)})
    assert log.outputs["model"] == pytest.approx(shares[:, ::-1], nan_ok=True)
    assert sorting.rows.values["model"].sum(axis=1) == pytest.approx(1)


def test_a_score_that_runs_backwards_is_noted(read):
    assert "worse than chance" in read(BINARY, {"label": Y, "score": 1 - P})[0].notes[0]


@pytest.mark.parametrize("names", [("forum/toxic", "forum/non-toxic"), ("forum/yes", "forum/no")])
def test_the_simulators_record_under_either_name(read, names):
    times = np.arange(ROWS) + 1.0
    cells = [0, np.array(names)[Y], "any", times, times, times + 0.5, 0.5, True]
    queue = "classes: [{group: forum, label: yes, cost: 9}, {group: forum, label: no, cost: 1}]"
    log, _ = read(queue, pd.DataFrame(dict(zip(SIMULATOR_RECORD, cells, strict=True))))
    assert (log.true_class == Y).all()


@pytest.mark.parametrize("cell", [{}, [0.5] * 200])
def test_a_nested_score_that_is_no_model_is_listed_as_unused(tmp_path, cell):
    rows = {"arrival_time": 1.78e9 + 60 * np.arange(ROWS), "handling_seconds": 30, "label": Y}
    pd.DataFrame(rows | {"score": [cell] * ROWS, "score_b": P}).to_json(
        tmp_path / "log.json", orient="records"
    )
    queue = tmp_path / "queue.yaml"

    queue.write_text(BINARY + "\nlog: log.json")
    assert read_queue(queue).service_rates == pytest.approx(120)
    log = load_replay_inputs(open_queue(queue), tmp_path / "log.json", None, False).log
    assert log.outputs == {"b": pytest.approx(P)} and "Not used: 'score'." in log.accounting


@pytest.mark.parametrize("top", [1, 100])
def test_a_logged_score_just_outside_its_scale_counts_as_the_end(read, top):
    _, sorting = read(BINARY, {"label": Y, "score": top * np.r_[1.0000001, -1e-7, P[2:]]})
    assert sorting.rows.values["model"][:2].tolist() == [1, 0]
