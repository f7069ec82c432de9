"""What each way of starting a process under Slurm gives it. scripts/check_slurm has the real ones."""

import os

import pytest

from train.cluster.processes import first_host, srun_variables

ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
TASK = ALLOCATION | {
    "SLURM_STEP_NUM_TASKS": "4",
    "SLURM_STEP_ID": "0",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "1",
}
TWO_NODES = {"SLURM_STEP_NUM_NODES": "2", "SLURM_STEP_NODELIST": "gpu[07-08]"}


@pytest.fixture
def variables(monkeypatch):
    def under(environment):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            return srun_variables()

    return under


@pytest.mark.parametrize(
    "environment",
    [
        {},
        ALLOCATION,
        ALLOCATION | {"SLURM_STEP_NUM_TASKS": "1"},
        TASK | {"WORLD_SIZE": "1"},
        TASK | {"WORLD_SIZE": "16", "RANK": "9"},
        TASK | {"WORLD_SIZE": "4", "RANK": "2", "TORCHELASTIC_RUN_ID": "none"},
    ],
)
def test_only_a_task_of_several_takes_its_place_from_slurm(variables, environment):
    assert variables(environment) == {}


@pytest.mark.parametrize("exported", [{}, {"WORLD_SIZE": "4"}, {"WORLD_SIZE": "4", "RANK": "0"}])
def test_a_tasks_place(variables, exported):
    place = variables(TASK | TWO_NODES | exported)
    assert [place[key] for key in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR")] == [
        "3",
        "1",
        "4",
        "gpu07",
    ]


def test_where_tasks_meet(variables):
    first, second = (variables(TASK | {"SLURM_STEP_ID": step}) for step in "01")
    assert first["MASTER_ADDR"] == "127.0.0.1"
    assert (
        first["MASTER_PORT"]
        == variables(TASK | {"SLURM_PROCID": "0"})["MASTER_PORT"]
        != second["MASTER_PORT"]
    )
    assert not {"MASTER_ADDR", "MASTER_PORT"} & set(
        variables(TASK | {"MASTER_ADDR": "a", "MASTER_PORT": "1"})
    )


@pytest.mark.parametrize(
    ("nodes", "host"),
    [("a", "a"), ("a,b", "a"), ("n[009,11-12],m1", "n009"), ("r[1-2]n[03-04]-ib", "r1n03-ib")],
)
def test_first_host(nodes, host):
    assert first_host(nodes) == host
