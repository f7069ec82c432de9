import re
import shlex
import sys
from types import SimpleNamespace

import pytest
import torch

from queueing import InputError
from train import device
from train.device import (
    Placement,
    choose_precision,
    detect_hardware,
    make_accelerator,
    report_hardware,
    require_usable_gpus,
)
from train.records import Hardware


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for key in device._GPU_VARIABLES:
        monkeypatch.delenv(key, raising=False)


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    def install(smi_output):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{smi_output}'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))

    return install


@pytest.mark.parametrize("variable", ["SLURM_GPUS_ON_NODE=4", "SLURM_JOB_GPUS=0", "CUDA_VISIBLE_DEVICES=0"])
def test_gpus_that_torch_does_not_see_stop_the_job(monkeypatch, variable):
    monkeypatch.setenv(*variable.split("="))
    with pytest.raises(InputError, match=rf"(?s){variable}.*sees none.*train\.device=cpu.*\+cu1"):
        make_accelerator()
    assert make_accelerator("cpu").device.type == "cpu"


@pytest.mark.parametrize(
    "variable", ["SLURM_GPUS_ON_NODE=0", "CUDA_VISIBLE_DEVICES=", "CUDA_VISIBLE_DEVICES=-1"]
)
def test_a_job_without_gpus_goes_on(monkeypatch, variable):
    monkeypatch.setenv(*variable.split("="))
    assert make_accelerator().device.type != "cuda"


def test_hidden_gpus_are_not_blamed_on_the_build(monkeypatch):
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(InputError, match="CUDA_VISIBLE_DEVICES hides them") as error:
        require_usable_gpus()
    assert "install" not in str(error.value)


# The first and last release of torch on each of PyTorch's indexes, from its own support matrices.
WHEELS = {
    "cu118": ((2, 0), (2, 7)),
    "cu126": ((2, 6), (2, 14)),
    "cu128": ((2, 7), (2, 11)),
    "cu130": ((2, 9), (2, 15)),
}


@pytest.mark.parametrize("installed", ["2.6.0+cpu", "2.13.0+cpu", "2.16.0"])
@pytest.mark.parametrize(
    ("smi_output", "cuda", "needs_driver"),
    [
        ("580.65.06, 7.0", "cu126", False),  # V100
        ("535.104.05, 8.0", "cu126", False),  # A100, old driver
        ("515.105.01, 8.0", "cu118", False),
        ("580.65.06, 7.5", "cu130", False),  # T4
        ("570.86.10, 10.0", "cu128", False),  # B200
        ("560.35.03, 10.0", "cu130", True),
        ("No devices were hardware", "cu126", False),
    ],
)
def test_the_advised_wheel_exists_and_suits_the_gpu(
    monkeypatch, nvidia_smi, installed, smi_output, cuda, needs_driver
):
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "1")
    monkeypatch.setattr(torch, "__version__", installed)
    nvidia_smi(smi_output)
    with pytest.raises(InputError) as error:
        require_usable_gpus()
    advice, command = str(error.value).splitlines()
    *pip, wheel, option, index = shlex.split(command)
    assert pip == [sys.executable, "-m", "pip", "install"]
    assert (option, index) == ("--index-url", f"https://download.pytorch.org/whl/{cuda}")
    release = tuple(map(int, re.fullmatch(rf"torch==(\d+)\.(\d+)\.\d+\+{cuda}", wheel).groups()))
    assert max(WHEELS[cuda][0], (2, 6)) <= release <= WHEELS[cuda][1]
    assert ("install driver 580" in advice) == needs_driver


def test_a_gpu_that_the_build_has_no_kernels_for(monkeypatch, nvidia_smi):
    def ones(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    nvidia_smi("580.65.06, 7.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", ones)
    with pytest.raises(InputError, match=r"(?s)no kernel image.*\+cu126"):
        require_usable_gpus()


def test_a_rank_without_a_gpu_among_ranks_with_one_is_refused(monkeypatch):
    monkeypatch.setattr(device, "gather", lambda _: [("node1", None, True), ("node2", None, False)])
    with pytest.raises(InputError, match="node2 has no GPU"):
        require_usable_gpus()
    monkeypatch.setattr(device, "gather", lambda _: [("node1", None, True), ("node2", None, True)])
    require_usable_gpus()


@pytest.mark.parametrize(("has_bf16", "expected"), [(True, "bf16"), (False, "fp16")])
def test_auto_precision_on_a_gpu(monkeypatch, has_bf16, expected):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: has_bf16)
    assert choose_precision("auto", torch.device("cuda")) == expected
    assert choose_precision("fp32", torch.device("cuda")) == "fp32"
    assert choose_precision("auto", torch.device("mps")) == "fp32"


def test_unlike_gpus_share_one_precision(monkeypatch):
    monkeypatch.setattr(device, "gather", lambda _: [("A100", "bf16"), ("T4", "fp16"), ("T4", "fp16")])
    hardware = detect_hardware(torch.device("cpu"), "auto")
    assert (hardware.name, hardware.precision) == ("A100, T4", "fp32")


def on_node(*gpus, host="a", visible="wxyz", allocated=0):
    """One process on each of these GPUs. With `visible=None`, each sees only the one that it uses."""
    return [Placement(host, gpu, tuple(visible or gpu), allocated) for gpu in gpus]


@pytest.mark.parametrize(
    ("placements", "batch_size", "note"),
    [
        (on_node(*"wxyz"), 16, "under 8 rows"),
        (on_node(*"wxyz"), 64, None),
        (on_node("w"), 16, "3 of 4 GPUs have no process"),
        (on_node(*"wx", visible=None, allocated=1), 64, None),  # --gpus-per-task=1
        (on_node(*"wx", visible=None, allocated=4), 64, "2 of 4 GPUs have no process"),
        (on_node(*"wxyz") + on_node("p", host="b", visible="pq"), 64, "On b, 1 of 2 GPUs"),
        (on_node(*"ww", visible="w"), None, "2 processes share 1 GPU"),  # scoring can share
    ],
)
def test_idle_and_shared_gpus_are_pointed_out(monkeypatch, capsys, placements, batch_size, note):
    monkeypatch.setattr(device, "gather_placements", lambda _: placements)
    report_hardware("Training erm", Hardware("cuda", len(placements), "bf16", "A100"), batch_size)
    output, errors = capsys.readouterr()
    assert output.startswith(f"Training erm on cuda (A100), {len(placements)} process")
    assert note in errors if note else not errors


def test_two_processes_on_one_gpu_do_not_train(monkeypatch):
    monkeypatch.setattr(device, "gather_placements", lambda _: on_node(*"wxw", visible="wx"))
    with pytest.raises(InputError, match=r"0 and 2 .* one GPU on a"):
        report_hardware("Training erm", Hardware("cuda", 3, "bf16", "A100"), 64)


@pytest.mark.parametrize(("visible", "gpu"), [("wxyz", "y"), ("q", "q")])
def test_a_process_takes_the_gpu_of_its_local_rank_or_the_only_one(monkeypatch, visible, gpu):
    for key, value in {"WORLD_SIZE": "4", "LOCAL_RANK": "2"}.items():
        monkeypatch.setenv(key, value)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(visible))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda n: SimpleNamespace(uuid=visible[n]))
    monkeypatch.setattr(device, "gather", lambda value: [value])
    assert device.gather_placements(uses_cuda=True)[0].gpu == gpu


def test_nodes_with_no_process_are_pointed_out(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_NUM_NODES", "2")
    assert "1 of the job's 2 nodes" in device.placement_notes(on_node(*"wxyz"))[0]


def test_cudnn_attention_is_turned_off():
    torch.backends.cuda.enable_cudnn_sdp(True)
    make_accelerator()
    assert not torch.backends.cuda.cudnn_sdp_enabled()
