"""Run the sequence of docs/reproduction.md, with the pretrained model on part of the real sample."""

import re
import shlex
import socket
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/reproduction.md"
SMALLER = (
    *("data.subset=600", "data.download=false", "train.epochs=1", "train.lr=5e-5", "train.max_tokens=48"),
    *("dqn.settings=4", "dqn.steps=5000", "dqn.paths=500", "simulate.paths=2000", "train.device=cpu"),
)


def test_the_documented_sequence(cli, slurm, real_data):
    lines = re.search(r"```sh\n(.*?)```", PAGE.read_text("utf-8"), re.S)[1].splitlines()
    env, gpus = {"HF_HOME": str(Path("empty cache").resolve())}, []
    with socket.socket() as nothing_listens:
        nothing_listens.bind(("127.0.0.1", 0))
        for line in lines:
            if line.startswith("export "):
                env |= dict([line.removeprefix("export ").split("=")])
                env["HF_ENDPOINT"] = f"http://127.0.0.1:{nothing_listens.getsockname()[1]}"
                continue
            arguments = shlex.split(line.removeprefix("pcmu "))
            process = cli.start(*arguments, f"data.root={real_data}/civilcomments-sample", *SMALLER, env=env)
            output = process.communicate()[0]
            print(f"$ {line}\n{output}")
            assert process.returncode == 0
            for job, log in re.findall(r"^Job (\S+?)(?: \(.*\))?: (\S+)$", output, re.M):
                submitted = next(Path(log).parents[1].glob(f"{job.partition('_')[0]}*/*.sh"))
                gpus.append("--gpus" in submitted.read_text())
                assert gpus[-1] or "Scoring with" not in Path(log).read_text()
    assert gpus == [True] * 4 + [False] * 2
    report = cli.result("report", "runs/paper")
    assert report["notes"] == []
    assert {"score", "select", "dqn", "simulate", "triage"} <= set(report["inputs"])
    assert len(cli.result("score", "runs/paper")["models"]) == 3
    assert len(cli.result("dqn", "runs/paper")["trials"]) == 4
    assert "sweep" in cli.result("select", "runs/paper")["inputs"]
    assert "dqn" in {row["policy"] for row in cli.result("simulate", "runs/paper")["results"]}
