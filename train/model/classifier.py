"""A binary text classifier on a Hugging Face model: its forward pass, batched inference and export.

The forward pass takes one of three paths, which agree within rounding: `fast_cpu` for DistilBERT on a CPU,
`packing` for BERT-like encoders, and ordinary padding for any other model.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor, nn
from transformers import AutoConfig

from queueing.errors import InputError
from queueing.files import atomic
from queueing.progress import progress
from train.cluster.processes import all_reduce_sum, receive, send_to_main
from train.data.tokens import Tokens
from train.device import choose_precision, to_device
from train.model import fast_cpu, packing
from train.model.pretrained import load_pretrained

_HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
# Padded tokens in a scoring batch. Conventions: a GPU needs large batches to be busy, and a CPU does not.
_CPU_BATCH_TOKENS, _GPU_BATCH_TOKENS = 2_048, 16_384


class Classifier(nn.Module):
    """A pretrained sequence classifier with two labels, and its tokenizer.

    `name` is a folder or a name on the Hub. Without `fast_path`, every comment gets a padded row of its own.
    """

    def __init__(self, name: str | Path, precision: str = "auto", fast_path: bool = True) -> None:
        super().__init__()
        self.tokenizer, self.model = load_pretrained(name)
        if self.tokenizer.pad_token is None:
            self.tokenizer.pad_token = self.tokenizer.eos_token
        self.model.config.pad_token_id = self.tokenizer.pad_token_id
        # `save` lowers the tokenizer's limit to train.max_tokens, and keeps the original in the config.
        limit = vars(self.model.config).pop("uncut_model_max_length", self.tokenizer.model_max_length)
        max_positions = getattr(self.model.config, "max_position_embeddings", None) or 10**9  # or no limit
        self.tokenizer.model_max_length = min(limit, max_positions - packing.first_position(self.model))
        self.precision, self.fast_path = precision, fast_path
        self._inference_cache = fast_cpu.InferenceCache()

    @property
    def last_layer(self) -> nn.Linear:
        """The linear layer that produces the two logits."""
        layers = [m for m in self.model.modules() if isinstance(m, nn.Linear) and m.out_features == 2]
        return layers[-1]

    def head(self) -> np.ndarray:
        """Return the last layer as a vector that gives the log-odds of label 1: weights, then bias."""
        layer = self.last_layer
        bias = layer.weight.new_zeros(2) if layer.bias is None else layer.bias
        rows = torch.column_stack([layer.weight, bias]).detach().cpu().numpy()
        return rows[1] - rows[0]

    @property
    def uses_fast_cpu(self) -> bool:
        """Whether `fast_cpu` runs the model. It loops over sequences, which would starve a GPU."""
        return self.fast_path and fast_cpu.supports(self.model) and self.model.device.type == "cpu"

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
        # The last layer stays in fp32: bf16 logits would tie thousands of scores.
        is_half = self.precision_in_use != "fp32"
        with torch.autocast(features.device.type, enabled=False) if is_half else nullcontext():
            return self.last_layer(features.float()), features

    def _transformers_features(self, sequences: Sequence[np.ndarray]) -> Tensor:
        """Run transformers' forward pass, packed or padded, and capture the last layer's inputs."""
        lengths, device = np.array([len(sequence) for sequence in sequences]), self.model.device
        captured: list[Tensor] = []
        with self.last_layer.register_forward_pre_hook(lambda _, inputs: captured.append(inputs[0])):
            if packing.supports(self.model):
                packing.run_packed(self.model, sequences, share_rows=self.fast_path)
            else:
                mask = np.arange(lengths.max()) < lengths[:, None]
                ids = np.full(mask.shape, self.tokenizer.pad_token_id, np.int64)
                ids[mask] = np.concatenate(sequences)
                self.model(
                    input_ids=to_device(ids, device, torch.long),
                    attention_mask=to_device(mask, device, torch.long),
                )
        features = captured[-1]
        if features.ndim == 2:
            return features
        # Decoders apply the layer to every position, and read the last that is not padding.
        last_positions = to_device(lengths - 1, device, torch.long)
        return features[torch.arange(len(lengths), device=device), last_positions]

    def save(self, folder: Path, label_names: tuple[str, str], max_tokens: int) -> None:
        """Write a folder from which `transformers.pipeline`, with truncation, gives the scores that we do.

        `label_names` names label 1 and then label 0. The tokenizer is left truncating at `max_tokens`.
        """
        config, tokenizer = self.model.config, self.tokenizer
        name_1, name_0 = label_names
        config.id2label, config.label2id = {0: name_0, 1: name_1}, {name_0: 0, name_1: 1}
        # The pipeline must apply a softmax, even if the starting model was multi-label or a regression.
        config.problem_type = "single_label_classification"
        config.uncut_model_max_length = tokenizer.model_max_length
        tokenizer.model_max_length = min(tokenizer.model_max_length, max_tokens)
        tokenizer.padding_side = "right"  # padding on the left would move the positions
        with atomic(folder) as scratch:
            self.model.save_pretrained(scratch)
            tokenizer.save_pretrained(scratch)


def export_model(
    source: Path,
    target: Path,
    threshold: float,
    head: np.ndarray | None = None,
    max_tokens: int = sys.maxsize,
    names: dict[str, str] | None = None,
) -> None:
    """Copy a saved model, adding to its config `threshold` and `names`, such as the name of its run.

    `head`, in the form that `Classifier.head` returns, replaces the last layer.
    """
    classifier = Classifier(source)
    if head is not None:
        layer = classifier.last_layer
        # Only the difference of the two rows matters, so they are -head/2 and +head/2.
        halves = torch.outer(torch.tensor([-0.5, 0.5]), torch.as_tensor(head, dtype=torch.float32))
        layer.weight.data = halves[:, :-1].contiguous()
        if layer.bias is not None:
            layer.bias.data = halves[:, -1].contiguous()
        elif head[-1]:
            print(
                "Note: the stored sweep fitted a bias that this model has no place for, so its export scores "
                "otherwise than was measured. Delete the run's sweep folder and repeat the command.",
                file=sys.stderr,
            )
    classifier.model.config.update({"threshold": threshold, **(names or {})})
    labels = AutoConfig.from_pretrained(source, local_files_only=True, trust_remote_code=False).id2label
    classifier.save(target, (labels[1], labels[0]), max_tokens)


def score_rows(
    classifier: Classifier,
    tokens: Tokens,
    rows: np.ndarray,
    accelerator: Accelerator,
    on_features: Callable[[np.ndarray, np.ndarray], None] | None = None,
    after_batch: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """Return each row's probability of label 1, on every rank. The ranks take the batches in turn.

    For every rank's batches, rank 0 calls `on_features` with their positions in `rows` and their last-layer
    inputs. On the other ranks `on_features` is never called, but must be given to make them send the inputs.
    """
    max_tokens = _CPU_BATCH_TOKENS if accelerator.device.type == "cpu" else _GPU_BATCH_TOKENS
    batches = _batches_by_length(tokens.lengths(rows), max_tokens)
    rank, world_size = accelerator.process_index, accelerator.num_processes
    width = classifier.last_layer.in_features
    scores, rows_done = np.zeros(len(rows)), 0
    with classifier.frozen(), progress("Scoring", len(rows), show=rank == 0, unit="comments") as report:
        for start in range(0, len(batches), world_size):
            batch_by_rank = batches[start : start + world_size]
            if rank < len(batch_by_rank):
                batch = batch_by_rank[rank]
                logits, features = classifier(tokens.take(rows[batch]))
                scores[batch] = logits.cpu().double().softmax(dim=1)[:, 1].numpy()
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
    if nan_count := int(np.isnan(scores).sum()):
        raise InputError(
            f"The model's output is NaN for {nan_count:,} of {len(rows):,} comments in "
            f"{classifier.precision_in_use}. Train it with train.precision=fp32 or a lower train.lr."
        )
    return scores


def _batches_by_length(lengths: np.ndarray, max_tokens: int) -> list[np.ndarray]:
    """Batch the rows longest first, so that padding is slight and running out of memory happens at once."""
    remaining, batches = np.argsort(-lengths, kind="stable"), []
    while len(remaining):
        size = max(1, max_tokens // lengths[remaining[0]])
        batches.append(remaining[:size])
        remaining = remaining[size:]
    return batches
