"""A Hugging Face sequence classifier behind one call: token ids in, logits and last-layer inputs out.

Score rows exactly once each, on any number of processes.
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
from train.cluster.processes import receive, send_to_main, sum_over_processes
from train.data.tokens import Tokens
from train.device import choose_precision, send
from train.model import fast_cpu, packing
from train.model.pretrained import load_pretrained

_HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}


class Classifier(nn.Module):
    def __init__(self, name: str | Path, precision: str = "auto", fast_path: bool = True) -> None:
        super().__init__()
        self.tokenizer, self.model = load_pretrained(name)
        if self.tokenizer.pad_token is None:
            self.tokenizer.pad_token = self.tokenizer.eos_token
        self.model.config.pad_token_id = self.tokenizer.pad_token_id
        # A model that we saved was cut to its train.max_tokens, which is no limit of the model's own.
        limit = vars(self.model.config).pop("uncut_model_max_length", self.tokenizer.model_max_length)
        positions = getattr(self.model.config, "max_position_embeddings", None) or 10**9
        self.tokenizer.model_max_length = min(limit, positions - packing.first_position(self.model))
        self.precision, self.fast_path = precision, fast_path
        self._shortcuts = fast_cpu.Shortcuts()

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
        return self.fast_path and fast_cpu.supports(self.model) and self.model.device.type == "cpu"

    @property
    def skips_padding(self) -> bool:
        return self.is_packed or (self.fast_path and packing.supports(self.model))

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
                self._shortcuts = fast_cpu.Shortcuts.prepare(self.model)
            try:
                yield
            finally:
                self._shortcuts = fast_cpu.Shortcuts()

    def forward(self, sequences: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
        with self.autocast():
            if self.is_packed:
                features = fast_cpu.last_layer_inputs(self.model, sequences, self._shortcuts)
            else:
                features = self._stock(sequences)
        # The last layer stays in fp32: bf16 logits would tie thousands of scores.
        is_half = self.precision_in_use != "fp32"
        with torch.autocast(features.device.type, enabled=False) if is_half else nullcontext():
            return self.last_layer(features.float()), features

    def _stock(self, sequences: Sequence[np.ndarray]) -> Tensor:
        """Run the model's own forward pass, and return the last layer's inputs."""
        lengths, device = np.array([len(sequence) for sequence in sequences]), self.model.device
        seen: list[Tensor] = []
        with self.last_layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
            if packing.supports(self.model):
                packing.run_packed(self.model, sequences, share_rows=self.fast_path)
            else:
                mask = np.arange(lengths.max()) < lengths[:, None]
                ids = np.full(mask.shape, self.tokenizer.pad_token_id, np.int64)
                ids[mask] = np.concatenate(sequences)
                self.model(
                    input_ids=send(ids, device, torch.long), attention_mask=send(mask, device, torch.long)
                )
        if seen[-1].ndim == 2:
            return seen[-1]
        # Decoders apply the layer to every position and read the last real one.
        return seen[-1][torch.arange(len(lengths), device=device), send(lengths - 1, device, torch.long)]

    def save(self, folder: Path, label_names: tuple[str, str], max_tokens: int) -> None:
        """Write a folder from which `transformers.pipeline`, with truncation, gives the scores that we do.

        `label_names` are those of labels 1 and 0. The tokenizer is left cutting at `max_tokens`.
        """
        config, tokenizer, (one, zero) = self.model.config, self.tokenizer, label_names
        config.id2label, config.label2id = {0: zero, 1: one}, {zero: 0, one: 1}
        # The starting model's would choose the pipeline's function: a sigmoid, or none for regression.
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
    """Copy a checkpoint, with the threshold and `names` in its config. `head` is weights, then a bias."""
    classifier = Classifier(source)
    if head is not None:
        layer = classifier.last_layer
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


def _batches(lengths: np.ndarray, budget: int) -> list[np.ndarray]:
    """Longest first, so that padding is slight and the first batch shows whether memory suffices."""
    order, batches = np.argsort(-lengths, kind="stable"), []
    while len(order):
        size = max(1, budget // lengths[order[0]])
        batches.append(order[:size])
        order = order[size:]
    return batches


def score_rows(
    classifier: Classifier,
    tokens: Tokens,
    rows: np.ndarray,
    accelerator: Accelerator,
    keep_features: Callable[[np.ndarray, np.ndarray], None] | None = None,
    after_batch: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """Return P(toxic) for each row, on every process.

    On the first process, `keep_features` gets positions in `rows` with their last-layer inputs. The others
    pass any function, to send it theirs.
    """
    batches = _batches(tokens.lengths(rows), 2048 if accelerator.device.type == "cpu" else 16_384)
    rank, processes, width = (
        accelerator.process_index,
        accelerator.num_processes,
        classifier.last_layer.in_features,
    )
    scores, done = np.zeros(len(rows)), 0
    with classifier.frozen(), progress("Scoring", len(rows), show=rank == 0, unit="comments") as report:
        for start in range(0, len(batches), processes):
            by_rank = batches[start : start + processes]
            if rank < len(by_rank):
                logits, features = classifier(tokens.take(rows[by_rank[rank]]))
                scores[by_rank[rank]] = logits.cpu().double().softmax(dim=1)[:, 1].numpy()
                if keep_features and rank > 0:
                    send_to_main(features.float().cpu().numpy())
                elif keep_features:
                    keep_features(by_rank[0], features.float().cpu().numpy())
                    for sender, positions in enumerate(by_rank[1:], 1):
                        keep_features(positions, receive(sender, (len(positions), width), np.float32))
            report(done := done + sum(map(len, by_rank)))
            after_batch()
    scores = sum_over_processes(scores)  # each row is 0 on all processes but one
    if failed := int(np.isnan(scores).sum()):
        raise InputError(
            f"The model's output is NaN for {failed:,} of {len(rows):,} comments in "
            f"{classifier.precision_in_use}. Train it with train.precision=fp32 or a lower train.lr."
        )
    return scores
