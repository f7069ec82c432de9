"""What training writes must open for teammates, and on any file system."""

import errno
import os
import stat
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

from queueing.files import atomic
from train.data.sources import write_leaderboard
from train.model.loading import export_model


@pytest.mark.parametrize("umask", [0o022, 0o002, 0o077])
def test_weights_follow_the_umask(tiny_model, tmp_path, umask):
    before = os.umask(umask)
    try:
        export_model(tiny_model, tmp_path / "model", 0.5)
        with atomic(tmp_path / "network.safetensors") as scratch:
            save_file({"weight": np.ones(2)}, scratch)
    finally:
        os.umask(before)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o666 & ~umask}
    assert not [path for path in files if path.name.startswith(".")]


@pytest.mark.parametrize(
    ("system", "separator"), [("Linux", ":"), ("Windows", "-"), ("a Windows share", "-")]
)
def test_the_leaderboard_file_has_colons_where_it_can(tmp_path, monkeypatch, system, separator):
    def write(path, *arguments, original=Path.write_text, **options):
        if system == "a Windows share" and ":" in path.name:
            raise OSError(errno.EINVAL, "Invalid argument")
        return original(path, *arguments, **options)

    monkeypatch.setattr("platform.system", lambda: "Windows" if system == "Windows" else "Linux")
    monkeypatch.setattr(Path, "write_text", write)
    write_leaderboard(tmp_path, "val", 3, np.array([0.2, 0.5]))
    name = f"civilcomments_split{separator}val_seed{separator}3_epoch{separator}best_pred.csv"
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "0\n1\n"}
