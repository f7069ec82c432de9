"""A text classifier on a Hugging Face model: its forward pass, batched inference and export.

The forward pass takes one of three paths, which agree within rounding: `fast_cpu` for DistilBERT on a CPU,
`packing` for BERT-like encoders, and ordinary padding for any other model.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from accelerate import Accelerator
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from queueing.errors import InputError, require_choice
from queueing.files import atomic
from queueing.progress import progress
from train.cluster.processes import all_reduce_sum, receive, send_to_main
from train.data.prompts import Prompt
from train.data.tokens import Tokens, tokenize
from train.device import choose_precision, to_device
from train.model import fast_cpu, packing
from train.model.pretrained import Pretrained, load_pretrained
from train.recipes import Lora

_HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
# Padded tokens in a scoring batch. Conventions: a GPU needs large batches to be busy, and a CPU does not.
_CPU_BATCH_TOKENS, _GPU_BATCH_TOKENS = 2_048, 16_384


class Classifier(nn.Module):
    """A pretrained sequence classifier, and its tokenizer.

    `name` is a folder or a name on the Hub. Without `fast_path`, every comment gets a padded row of its own.
    """

    prompt: Prompt | None = None  # only a `Judge` has one

    def __init__(
        self, name: str | Path, precision: str = "auto", fast_path: bool = True, label_count: int = 2
    ) -> None:
        super().__init__()
        self.label_count = label_count
        self.tokenizer, self.model, self.has_new_head = self._load(name)
        if self.tokenizer.pad_token is None:
            self.tokenizer.pad_token = self.tokenizer.eos_token
        self.model.config.pad_token_id = self.tokenizer.pad_token_id
        # `save` lowers the tokenizer's limit to train.max_tokens, and keeps the original in the config.
        limit = vars(self.model.config).pop("uncut_model_max_length", self.tokenizer.model_max_length)
        max_positions = getattr(self.model.config, "max_position_embeddings", None) or 10**9  # or no limit
        self.tokenizer.model_max_length = min(limit, max_positions - packing.first_position(self.model))
        self.precision, self.fast_path = precision, fast_path
        self._inference_cache = fast_cpu.InferenceCache()
        self._merge_adapters: Callable[[], object] | None = None

    def _load(self, name: str | Path) -> Pretrained:
        return load_pretrained(name, self.label_count)

    def tokenize(self, texts: pd.Series, max_tokens: int, cache: Path) -> Tokens:
        """Return the model's input for each text. Every rank must call this."""
        return tokenize(texts, self.tokenizer, max_tokens, cache, self.prompt)

    @property
    def last_layer(self) -> nn.Linear:
        """The linear layer that produces the logits."""
        linear = (module for module in self.model.modules() if isinstance(module, nn.Linear))
        return [layer for layer in linear if layer.out_features == self.label_count][-1]

    def label_rows(self) -> Tensor:
        """Return a copy of the last layer, with a row for each label: its weights, and then its bias."""
        return self._rows_of(self.last_layer, slice(None))

    def set_label_rows(self, rows: Tensor) -> None:
        """Replace the last layer by rows in the form of `label_rows`. Their number may differ."""
        layer = self.last_layer
        layer.weight = nn.Parameter(rows[:, :-1].contiguous())
        if layer.bias is not None:
            layer.bias = nn.Parameter(rows[:, -1].contiguous())
        self.label_count = layer.out_features = len(rows)

    @staticmethod
    def _rows_of(layer: nn.Linear, outputs: slice | list[int]) -> Tensor:
        bias = layer.weight.new_zeros(layer.out_features) if layer.bias is None else layer.bias
        return torch.column_stack([layer.weight[outputs], bias[outputs]]).detach().cpu()

    def head(self) -> np.ndarray:
        """Return `label_rows`, or for two labels their difference, which gives the log-odds of label 1."""
        rows = self.label_rows().numpy()
        return rows[1] - rows[0] if len(rows) == 2 else rows

    def add_lora(self, lora: Lora) -> None:
        """Freeze the base model, and add low-rank adapters to it. `save` merges them into the weights."""
        import peft

        base = self.model.base_model
        # A classification head stays trainable. A judge's output layer is as large as its embeddings.
        for parameter in (self.model if self.prompt else base).parameters():
            parameter.requires_grad = False
        linear = [name for name, layer in base.named_modules() if isinstance(layer, nn.Linear | Conv1D)]
        for wanted in lora.modules or ():
            require_choice("train.lora.modules", wanted, dict.fromkeys(n.rpartition(".")[2] for n in linear))
        config = peft.LoraConfig(
            r=lora.rank,
            lora_alpha=lora.alpha or lora.rank,
            target_modules=lora.modules or linear,
            fan_in_fan_out=any(isinstance(layer, Conv1D) for layer in base.modules()),  # GPT-2's transposed
        )
        self._merge_adapters = peft.LoraModel(base, config, "default").merge_and_unload

    @property
    def uses_fast_cpu(self) -> bool:
        """Whether `fast_cpu` runs the model. It would starve a GPU, and would bypass an adapter."""
        is_supported = fast_cpu.supports(self.model) and not self._merge_adapters
        return self.fast_path and is_supported and self.model.device.type == "cpu"

    @property
    def skips_padding(self) -> bool:
        """Whether `fast_cpu` or sequence packing is in use."""
        return self.uses_fast_cpu or (self.fast_path and packing.supports(self.model))

    @property
    def precision_in_use(self) -> str:
        """The precision, with "auto" resolved for the model's current device."""
        return choose_precision(self.precision, self.model.device)

    def _autocast(self) -> AbstractContextManager:
        if (precision := self.precision_in_use) == "fp32":
            return nullcontext()
        return torch.autocast(self.model.device.type, _HALF_TYPES[precision])

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Enter inference mode. The weights must not change within it, as results from them are cached."""
        self.eval()
        with torch.no_grad(), self._autocast():
            if self.uses_fast_cpu:
                self._inference_cache = fast_cpu.InferenceCache.prepare(self.model)
            try:
                yield
            finally:
                self._inference_cache = fast_cpu.InferenceCache()

    def forward(self, sequences: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
        """Return the logits and the features, which are the last layer's inputs, for unpadded token ids."""
        with self._autocast():
            if self.uses_fast_cpu:
                features = fast_cpu.last_layer_inputs(self.model, sequences, self._inference_cache)
            else:
                features = self._transformers_features(sequences)
        with self._full_precision():
            return self.last_layer(features.float()), features

    def _full_precision(self) -> AbstractContextManager:
        """Return the context for the last layer, whose logits in bf16 would tie thousands of scores."""
        is_half = self.precision_in_use != "fp32"
        return torch.autocast(self.model.device.type, enabled=False) if is_half else nullcontext()

    def _transformers_features(self, sequences: Sequence[np.ndarray]) -> Tensor:
        """Run transformers' forward pass, packed or padded, and capture the last layer's inputs."""
        captured: list[Tensor] = []
        with self.last_layer.register_forward_pre_hook(lambda _, inputs: captured.append(inputs[0])):
            if packing.supports(self.model):
                packing.run_packed(self.model, sequences, share_rows=self.fast_path)
            else:
                self.model(**self._padded(sequences))
        features = captured[-1]
        # Decoders apply the layer to every position.
        return features if features.ndim == 2 else self._at_last_tokens(features, sequences)

    def _padded(self, sequences: Sequence[np.ndarray]) -> dict[str, Tensor]:
        """Return the model's arguments for a batch that is padded on the right."""
        lengths = np.array([len(sequence) for sequence in sequences])
        mask = np.arange(lengths.max()) < lengths[:, None]
        ids = np.full(mask.shape, self.tokenizer.pad_token_id or 0, np.int64)
        ids[mask] = np.concatenate(sequences)
        arrays = {"input_ids": ids, "attention_mask": mask}
        return {name: to_device(array, self.model.device, torch.long) for name, array in arrays.items()}

    @staticmethod
    def _at_last_tokens(hidden: Tensor, sequences: Sequence[np.ndarray]) -> Tensor:
        positions = np.array([len(sequence) - 1 for sequence in sequences])
        rows = torch.arange(len(sequences), device=hidden.device)
        return hidden[rows, to_device(positions, hidden.device, torch.long)]

    def save(self, folder: Path, label_names: Sequence[str], max_tokens: int) -> None:
        """Write a folder from which `transformers.pipeline`, with truncation, gives the scores that we do.

        `label_names` go from label 0 up. The tokenizer is left truncating at `max_tokens`.
        """
        if self._merge_adapters:
            self._merge_adapters()
            self._merge_adapters = None
        config, tokenizer = self.model.config, self.tokenizer
        config.id2label = dict(enumerate(label_names))
        config.label2id = {name: label for label, name in enumerate(label_names)}
        # The pipeline must apply a softmax, even if the starting model was multi-label or a regression.
        config.problem_type = "single_label_classification"
        config.uncut_model_max_length = tokenizer.model_max_length
        tokenizer.model_max_length = min(tokenizer.model_max_length, max_tokens)
        tokenizer.padding_side = "right"  # padding on the left would move the positions
        with atomic(folder) as scratch:
            self.model.save_pretrained(scratch)
            tokenizer.save_pretrained(scratch)


def score_rows(
    classifier: Classifier,
    tokens: Tokens,
    rows: np.ndarray,
    accelerator: Accelerator,
    on_features: Callable[[np.ndarray, np.ndarray], None] | None = None,
    after_batch: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """Return each row's probability of label 1, or of every label if there are over two, on every rank.

    The ranks take the batches in turn. For every rank's batches, rank 0 calls `on_features` with their
    positions in `rows` and their last-layer inputs. On the other ranks `on_features` is never called, but
    must be given to make them send the inputs.
    """
    max_tokens = _CPU_BATCH_TOKENS if accelerator.device.type == "cpu" else _GPU_BATCH_TOKENS
    batches = _batches_by_length(tokens.lengths(rows), max_tokens)
    rank, world_size = accelerator.process_index, accelerator.num_processes
    width = classifier.last_layer.in_features
    scores, rows_done = np.zeros((len(rows), classifier.label_count)), 0
    with classifier.frozen(), progress("Scoring", len(rows), show=rank == 0, unit="comments") as report:
        for start in range(0, len(batches), world_size):
            batch_by_rank = batches[start : start + world_size]
            if rank < len(batch_by_rank):
                batch = batch_by_rank[rank]
                logits, features = classifier(tokens.take(rows[batch]))
                scores[batch] = logits.cpu().double().softmax(dim=1).numpy()
                if on_features and rank > 0:
                    send_to_main(features.float().cpu().numpy())
                elif on_features:
                    on_features(batch, features.float().cpu().numpy())
                    for sender, positions in enumerate(batch_by_rank[1:], 1):
                        on_features(positions, receive(sender, (len(positions), width), np.float32))
            rows_done += sum(map(len, batch_by_rank))
            report(rows_done)
            after_batch()
    scores = all_reduce_sum(scores)  # each row is 0 on all ranks but one
    if nan_count := int(np.isnan(scores).any(axis=1).sum()):
        raise InputError(
            f"The model's output is NaN for {nan_count:,} of {len(rows):,} comments in "
            f"{classifier.precision_in_use}. Train it with train.precision=fp32 or a lower train.lr."
        )
    return scores[:, 1].copy() if classifier.label_count == 2 else scores


def _batches_by_length(lengths: np.ndarray, max_tokens: int) -> list[np.ndarray]:
    """Batch the rows longest first, so that padding is slight and running out of memory happens at once."""
    remaining, batches = np.argsort(-lengths, kind="stable"), []
    while len(remaining):
        size = max(1, max_tokens // lengths[remaining[0]])
        batches.append(remaining[:size])
        remaining = remaining[size:]
    return batches
