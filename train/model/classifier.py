"""A Hugging Face sequence classifier behind one call: token ids in, logits and last-layer inputs out."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from transformers import AutoConfig

from queueing.files import atomic
from train.device.hardware import choose_precision
from train.device.transfers import send
from train.model.fast_cpu import packed
from train.model.pretrained import load_pretrained

_HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
# Encoders whose attention takes a ready mask as it is.
_PLAIN_ENCODERS = ("distilbert", "bert", "roberta", "xlm-roberta")


class Classifier(nn.Module):
    def __init__(self, name: str | Path, precision: str = "auto", fast_path: bool = True) -> None:
        super().__init__()
        self.tokenizer, self.model = load_pretrained(name)
        if self.tokenizer.pad_token is None:
            self.tokenizer.pad_token = self.tokenizer.eos_token
        self.model.config.pad_token_id = self.tokenizer.pad_token_id
        positions = getattr(self.model.config, "max_position_embeddings", None) or 10**9
        table = getattr(getattr(self.model.base_model, "embeddings", None), "position_embeddings", None)
        if (padding := getattr(table, "padding_idx", None)) is not None:
            positions -= padding + 1  # RoBERTa and its kin count positions from after the padding's
        self.tokenizer.model_max_length = min(self.tokenizer.model_max_length, positions)
        self.precision, self.fast_path = precision, fast_path
        self._shortcuts = packed.Shortcuts()

    @property
    def last_layer(self) -> nn.Linear:
        layers = [m for m in self.model.modules() if isinstance(m, nn.Linear) and m.out_features == 2]
        return layers[-1]

    def head(self) -> np.ndarray:
        """The last layer as one logit of toxic: weights, then bias."""
        layer = self.last_layer
        bias = layer.weight.new_zeros(2) if layer.bias is None else layer.bias
        rows = torch.column_stack([layer.weight, bias]).detach().cpu().numpy()
        return rows[1] - rows[0]

    @property
    def is_packed(self) -> bool:
        # The packed path loops over sequences, which suits a CPU and would starve a GPU.
        return self.fast_path and packed.supports(self.model) and self.model.device.type == "cpu"

    @property
    def precision_in_use(self) -> str:
        return choose_precision(self.precision, self.model.device)

    def autocast(self) -> AbstractContextManager:
        if (precision := self.precision_in_use) == "fp32":
            return nullcontext()
        return torch.autocast(self.model.device.type, _HALF_TYPES[precision])

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """For scoring. Work that depends on the weights alone, such as a cast to bf16, is done once."""
        self.eval()
        with torch.no_grad(), self.autocast():
            if self.is_packed:
                self._shortcuts = packed.Shortcuts.prepare(self.model)
            try:
                yield
            finally:
                self._shortcuts = packed.Shortcuts()

    def forward(self, sequences: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
        with self.autocast():
            if self.is_packed:
                features = packed.last_layer_inputs(self.model, sequences, self._shortcuts)
            else:
                features = self._stock(sequences)
        # The last layer stays in fp32: bf16 logits would tie thousands of scores.
        is_half = self.precision_in_use != "fp32"
        with torch.autocast(features.device.type, enabled=False) if is_half else nullcontext():
            return self.last_layer(features.float()), features

    def _stock(self, sequences: Sequence[np.ndarray]) -> Tensor:
        lengths = np.array([len(sequence) for sequence in sequences])
        mask = np.arange(lengths.max()) < lengths[:, None]
        ids = np.full(mask.shape, self.tokenizer.pad_token_id, np.int64)
        ids[mask] = np.concatenate(sequences)
        device = self.model.device
        seen: list[Tensor] = []
        with self.last_layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
            self.model(input_ids=send(ids, device, torch.long), attention_mask=self._attention_mask(mask))
        if seen[-1].ndim == 2:
            return seen[-1]
        # Decoders apply the layer to every position and read the last real one.
        return seen[-1][torch.arange(len(lengths), device=device), send(lengths - 1, device, torch.long)]

    def _attention_mask(self, is_token: np.ndarray) -> Tensor | None:
        """Given a mask by token, transformers waits for the device to learn if there is any padding."""
        config, device = self.model.config, self.model.device
        is_plain = config.model_type in _PLAIN_ENCODERS and not getattr(config, "is_decoder", False)
        if not is_plain or config._attn_implementation != "sdpa":
            return send(is_token, device, torch.long)
        if is_token.all():
            return None
        rows, width = is_token.shape
        return send(is_token, device, torch.bool)[:, None, None, :].expand(rows, 1, width, width)

    def save(self, folder: Path, label_names: tuple[str, str]) -> None:
        """Write a folder that `from_pretrained` loads. `label_names` are those of labels 1 and 0."""
        one, zero = label_names
        self.model.config.id2label, self.model.config.label2id = {0: zero, 1: one}, {zero: 0, one: 1}
        with atomic(folder) as scratch:
            self.model.save_pretrained(scratch)
            self.tokenizer.save_pretrained(scratch)


def export_model(source: Path, target: Path, threshold: float, head: np.ndarray | None = None) -> None:
    """Copy a checkpoint with its threshold in the config. `head` is a last layer: weights, then bias."""
    classifier = Classifier(source)
    if head is not None:
        layer = classifier.last_layer
        halves = torch.outer(torch.tensor([-0.5, 0.5]), torch.as_tensor(head, dtype=torch.float32))
        layer.weight.data = halves[:, :-1].contiguous()
        if layer.bias is not None:
            layer.bias.data = halves[:, -1].contiguous()
    classifier.model.config.threshold = threshold
    names = AutoConfig.from_pretrained(source, local_files_only=True, trust_remote_code=False).id2label
    classifier.save(target, (names[1], names[0]))
