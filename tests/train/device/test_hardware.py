import pytest
import torch

from queueing import InputError
from train.device import hardware
from train.device.accelerator import make_accelerator
from train.device.hardware import announce, require_allotted_gpus, survey
from train.device.record import Hardware


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for key in hardware._ALLOTMENTS:
        monkeypatch.delenv(key, raising=False)


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    def install(answer):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{answer}'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))

    return install


@pytest.mark.parametrize("given", ["SLURM_GPUS_ON_NODE=4", "SLURM_JOB_GPUS=0", "CUDA_VISIBLE_DEVICES=0"])
def test_gpus_that_torch_does_not_see_stop_the_job(monkeypatch, given):
    monkeypatch.setenv(*given.split("="))
    with pytest.raises(InputError, match=rf"(?s){given}.*sees none.*\+cu1.*train\.device=cpu"):
        make_accelerator()
    assert make_accelerator("cpu").device.type == "cpu"


@pytest.mark.parametrize(
    "given", ["SLURM_GPUS_ON_NODE=0", "CUDA_VISIBLE_DEVICES=", "CUDA_VISIBLE_DEVICES=-1"]
)
def test_a_job_without_gpus_goes_on(monkeypatch, given):
    monkeypatch.setenv(*given.split("="))
    assert make_accelerator().device.type != "cuda"


def test_hidden_gpus_are_not_blamed_on_the_build(monkeypatch):
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(InputError, match="CUDA_VISIBLE_DEVICES hides them") as error:
        require_allotted_gpus()
    assert "Install" not in str(error.value)


@pytest.mark.parametrize(
    ("answer", "build"),
    [
        ("580.65.06, 7.0", r"Install PyTorch's CUDA build torch==[\d.]+\+cu126,"),  # V100
        ("535.104.05, 8.0", r"Install PyTorch's CUDA build torch==[\d.]+\+cu126,"),  # A100, old driver
        ("580.65.06, 7.5", r"Install PyTorch's CUDA build torch==[\d.]+\+cu130,"),  # T4
        ("570.86.10, 10.0", r"Install driver 580 .*\+cu130,"),  # B200
        ("No devices were found", r"\+cu130 .*\+cu126 for a V100"),
    ],
)
def test_the_build_suits_the_gpu_and_its_driver(monkeypatch, nvidia_smi, answer, build):
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "1")
    nvidia_smi(answer)
    with pytest.raises(InputError, match=build):
        require_allotted_gpus()


def test_a_gpu_that_the_build_has_no_kernels_for(monkeypatch, nvidia_smi):
    def ones(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    nvidia_smi("580.65.06, 7.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", ones)
    with pytest.raises(InputError, match=r"(?s)no kernel image.*\+cu126"):
        require_allotted_gpus()


def test_unlike_gpus_share_one_precision(monkeypatch):
    monkeypatch.setattr(hardware, "gather", lambda _: [("A100", "bf16"), ("T4", "fp16"), ("T4", "fp16")])
    found = survey(torch.device("cpu"), "auto")
    assert (found.name, found.precision) == ("A100, T4", "fp32")


@pytest.mark.parametrize(
    ("processes", "batch_size", "note"), [(8, 16, "under 8 rows"), (1, 16, "1 of 8 GPUs"), (8, 128, None)]
)
def test_idle_gpus_are_pointed_out(monkeypatch, capsys, processes, batch_size, note):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 8)
    announce("Training erm", Hardware("cuda", processes, "bf16", "A100"), batch_size)
    output, errors = capsys.readouterr()
    assert output.startswith(f"Training erm on cuda (A100), {processes} process")
    assert note in errors if note else not errors
