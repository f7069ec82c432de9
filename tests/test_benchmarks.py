"""The training benchmark runs to its end. Its speeds are for a quiet machine, and are not judged here."""

import subprocess
import sys
from pathlib import Path

import pytest

from train.data.sources import WILDS_FILE, WILDS_FOLDER, generate_comments

WITH_NATIVE_BF16 = """
import dataclasses, sys
sys.path.insert(0, sys.argv[1])
import training
training.has_bf16 = lambda device: True
training.RECIPE = dataclasses.replace(training.RECIPE, model=sys.argv[2])
training.main(sys.argv[3], "2", "2")
"""


@pytest.mark.slow
def test_the_training_benchmark_where_bf16_is_native(tiny_model, tmp_path):
    (tmp_path / WILDS_FOLDER).mkdir()
    generate_comments().rows.to_csv(tmp_path / WILDS_FOLDER / WILDS_FILE, index=False)
    root = Path(__file__).parents[1]
    command = [sys.executable, "-c", WITH_NATIVE_BF16, root / "scripts/benchmarks", tiny_model, tmp_path]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=root)
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("Trainer [") == 3
