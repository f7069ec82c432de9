import pytest

from evaluate.queue_file import open_queue
from evaluate.replay.evaluator import ReplayOptions
from evaluate.replay.replaying import replay
from evaluate.replay.workload import load_replay_inputs

TEAM = "sharing: shared\nclasses: [{label: 1, cost: 20}, {label: 0, cost: 1}]"


@pytest.fixture
def run_replay(tmp_path):
    """Replay a log, which is a DataFrame or a path, with the text of a queue file."""

    def run(log, queue=TEAM, plan=None, table=None, combine=()):
        path = tmp_path / "log.csv" if hasattr(log, "to_csv") else log
        if path is not log:
            log.to_csv(path, index=False)
        (tmp_path / "team.yaml").write_text(queue)
        file = open_queue(tmp_path / "team.yaml").with_combine(combine)
        inputs = load_replay_inputs(file, path, plan, prefers_ids=True)
        return replay(inputs, table, ReplayOptions(keeps_waits=True))

    return run
