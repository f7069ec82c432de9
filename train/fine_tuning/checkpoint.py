"""An unfinished run's whole state, as one safetensors file that is replaced atomically."""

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
    """`best` holds the best finished epoch's weights. `identity` is what must match to resume."""

    path: Path
    identity: dict[str, Any]
    model: nn.Module
    optimizer: torch.optim.Optimizer
    progress: Progress
    best: dict[str, Tensor] = field(default_factory=dict)
    loss_scale: LossScale = field(default_factory=LossScale)

    def save(self) -> None:
        tensors = {f"model/{name}": value for name, value in self.model.named_parameters()}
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
        fresh = "or add train.restart=true to start again."
        try:
            with safe_open(self.path, "pt") as file:
                metadata, names = file.metadata(), file.keys()
                tensors = {name: file.get_tensor(name).clone() for name in names}
            if metadata["crc32"] != _checksum(metadata["record"], tensors):
                raise ValueError("wrong checksum")
        except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.path} is damaged ({error}). Restore it from a backup, {fresh}"
            ) from error
        record = json.loads(metadata["record"])
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.path} comes from a later release. Upgrade pcmu, {fresh}")
        require_resumable(self.path, record["identity"], self.identity)

        def under(prefix: str) -> dict[str, Tensor]:
            return {n.removeprefix(prefix): value for n, value in tensors.items() if n.startswith(prefix)}

        self.model.load_state_dict(under("model/") | under("buffer/"), strict=False)
        state: dict[int, dict[str, Tensor]] = {}
        for name, value in under("optimizer/").items():
            index, key = name.split("/")
            state.setdefault(int(index), {})[key] = value
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": state})
        self.best, self.progress = under("best/"), _progress(record["progress"])
        self.loss_scale = LossScale(**record.get("loss_scale", {}))


def _progress(stored: dict[str, Any]) -> Progress:
    epochs = [Epoch(**epoch) for epoch in stored["epochs"]]
    curve = [CurvePoint(**point) for point in stored["curve"]]
    return Progress(stored["group_weights"], stored["step"], stored["best_epoch"], epochs, curve)


def _checksum(record: str, tensors: dict[str, Tensor]) -> str:
    checksum = zlib.crc32(record.encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy(), checksum)
    return str(checksum)
