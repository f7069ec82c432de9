"""The checkpoint from which an interrupted run resumes: one safetensors file, replaced atomically.

Its tensors are named model/…, buffer/…, best/… and optimizer/INDEX/…. Its metadata has a JSON `record` of
everything else, and a `crc32` of the record and the tensors.
"""

import json
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from queueing.errors import InputError
from queueing.files import atomic
from train.fine_tuning.step import LossScale
from train.recipes import require_resumable
from train.records import CurvePoint, Epoch, Progress

FORMAT_VERSION = 1


@dataclass
class Checkpoint:
    """A run's training state, and the file that stores it.

    `identity` has the settings and data hash, which must match to resume. `best` is the best epoch's weights.
    """

    path: Path
    identity: dict[str, Any]
    model: nn.Module
    optimizer: torch.optim.Optimizer
    progress: Progress
    best: dict[str, Tensor] = field(default_factory=dict)
    loss_scale: LossScale = field(default_factory=LossScale)

    def keep_as_best(self) -> None:
        """Copy the current weights to `best`."""
        self.best = {name: value.detach().to("cpu", copy=True) for name, value in self._trained_parameters()}

    def _trained_parameters(self) -> list[tuple[str, Tensor]]:
        """Return the parameters that are not frozen. The starting model and the seed give the others."""
        return [(name, value) for name, value in self.model.named_parameters() if value.requires_grad]

    def save(self) -> None:
        """Write the state to `path`. If that fails, any earlier checkpoint is left intact."""
        tensors = {f"model/{name}": value for name, value in self._trained_parameters()}
        tensors |= {f"best/{name}": value for name, value in self.best.items()}
        tensors |= {f"buffer/{name}": value for name, value in self.model.named_buffers()}
        for index, state in self.optimizer.state_dict()["state"].items():
            tensors |= {f"optimizer/{index}/{name}": value for name, value in state.items()}
        tensors = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
        record = json.dumps(
            {
                "format_version": FORMAT_VERSION,
                "identity": self.identity,
                "progress": asdict(self.progress),
                "loss_scale": asdict(self.loss_scale),
            }
        )
        try:
            with atomic(self.path) as scratch:
                save_file(tensors, scratch, {"record": record, "crc32": _checksum(record, tensors)})
        except (OSError, SafetensorError) as error:
            raise InputError(
                f"Cannot write {self.path}: {error}. Any earlier checkpoint is intact; "
                "free some disk space and run the same command."
            ) from error

    def restore(self) -> None:
        """Load the state from `path`. Raise if the file is damaged, too new, or from another run."""
        or_restart = "or add train.restart=true to start again."
        try:
            with safe_open(self.path, "pt") as file:
                metadata, names = file.metadata(), file.keys()
                tensors = {name: file.get_tensor(name).clone() for name in names}
            if metadata["crc32"] != _checksum(metadata["record"], tensors):
                raise ValueError("wrong checksum")
        except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.path} is damaged ({error}). Restore it from a backup, {or_restart}"
            ) from error
        record = json.loads(metadata["record"])
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.path} comes from a later release. Upgrade pcmu, {or_restart}")
        require_resumable(self.path, record["identity"], self.identity)

        def section(prefix: str) -> dict[str, Tensor]:
            return {name.removeprefix(prefix): tensors[name] for name in tensors if name.startswith(prefix)}

        self.model.load_state_dict(section("model/") | section("buffer/"), strict=False)
        optimizer_state: dict[int, dict[str, Tensor]] = {}
        for name, value in section("optimizer/").items():
            index, key = name.split("/")
            optimizer_state.setdefault(int(index), {})[key] = value
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": optimizer_state})
        self.best = section("best/")
        self.progress = _parse_progress(record["progress"])
        self.loss_scale = LossScale(**record.get("loss_scale", {}))


def _parse_progress(stored: dict[str, Any]) -> Progress:
    epochs = [Epoch(**epoch) for epoch in stored["epochs"]]
    curve = [CurvePoint(**point) for point in stored["curve"]]
    return Progress(stored["group_weights"], stored["step"], stored["best_epoch"], epochs, curve)


def _checksum(record: str, tensors: dict[str, Tensor]) -> str:
    checksum = zlib.crc32(record.encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy(), checksum)
    return str(checksum)
