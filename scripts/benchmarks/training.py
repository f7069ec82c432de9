"""Training and scoring speed on real comments, against the WILDS recipe and Hugging Face's Trainer.

Usage: python scripts/benchmarks/training.py DATA_ROOT [ROUNDS] [BATCHES] [auto|fp32]

We and Trainer take turns batch by batch on the same comments, so a machine whose speed drifts slows both
alike. The ratio is the median over rounds. All get the same allocator setting. Loading, tokenising and
saving are not timed. Trainer's batches are an even pick from 50 that were sorted by length, as its length
grouping makes them in a long run. We train on the same rows shuffled. The WILDS recipe runs one batch.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import datasets
import numpy as np
import torch
import transformers

from train.data.sources import DataSource
from train.data.tokens import Tokens, tokenize
from train.device import has_bf16, keep_freed_memory, make_accelerator
from train.fine_tuning.step import Batch, Stepper, make_optimizer
from train.model.classifier import Classifier, score_rows
from train.model.packing import pack
from train.objectives import Objective
from train.recipes import Recipe

RECIPE = Recipe()
GROUPED_BATCHES = 50


def throughput(count: int, work) -> float:
    """Return the comments a second of `work`, which handles `count` of them."""
    start = time.perf_counter()
    work()
    return count / (time.perf_counter() - start)


class SplitTimer:
    """Times two interleaved contenders: one that runs the loop, and a guest that runs after each batch."""

    def __init__(self) -> None:
        self.start, self.guest_seconds = time.perf_counter(), 0.0

    @contextmanager
    def guest_turn(self) -> Iterator[None]:
        """Charge the time in this context to the guest."""
        start = time.perf_counter()
        yield
        self.guest_seconds += time.perf_counter() - start

    def read(self) -> np.ndarray:
        """Return the seconds of the loop without its guest, and of the guest."""
        return np.array([time.perf_counter() - self.start - self.guest_seconds, self.guest_seconds])


def make_trainer(data: datasets.Dataset, precision: str, scratch: str) -> transformers.Trainer:
    """Return a Trainer with our recipe, which takes `data` in order and logs and saves nothing."""
    classifier, on_gpu = Classifier(RECIPE.model), torch.cuda.is_available()
    bf16 = precision == "auto" and has_bf16(torch.device("cuda" if on_gpu else "cpu"))
    arguments = transformers.TrainingArguments(
        scratch,
        per_device_train_batch_size=RECIPE.batch_size,
        per_device_eval_batch_size=RECIPE.batch_size,
        num_train_epochs=1,
        learning_rate=RECIPE.lr,
        bf16=bf16,
        use_cpu=not on_gpu,
        optim="adamw_torch_fused",
        save_strategy="no",
        logging_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    trainer = transformers.Trainer(
        classifier.model, arguments, train_dataset=data, processing_class=classifier.tokenizer
    )
    trainer.remove_callback(transformers.PrinterCallback)
    in_order = list(range(len(data)))  # the rows are already grouped by length
    trainer._get_train_sampler = trainer._get_eval_sampler = lambda *_: in_order
    return trainer


def time_training(trainer, stepper: Stepper, tokens: Tokens, labels: np.ndarray, grouped: np.ndarray):
    """Return our training throughput and Trainer's. The first batch is a warm-up."""
    batches, timer, readings = grouped.copy(), SplitTimer(), []
    np.random.default_rng(0).shuffle(batches[1:].reshape(-1))

    class OurTurn(transformers.TrainerCallback):
        def on_step_end(self, *_, **__) -> None:
            with timer.guest_turn():
                step = len(readings)
                rows = batches[step]
                stepper.step(Batch(tokens.take(rows), labels[rows], labels[rows]), np.ones(2) / 2, (0, step))
            readings.append(timer.read())

    trainer.add_callback(OurTurn)
    trainer.train()
    assert len(readings) == len(batches)
    return batches[1:].size / (readings[-1] - readings[0])[::-1]


def time_scoring(trainer, stepper: Stepper, tokens: Tokens, grouped: np.ndarray):
    """Return our scoring throughput and Trainer's, which is spared the gathering of its results."""
    model = trainer.model.eval().to(torch.bfloat16 if trainer.args.bf16 else torch.float32)
    batches, rows_ahead = iter(trainer.get_test_dataloader(trainer.train_dataset)), 0
    trainer.prediction_step(model, next(batches), prediction_loss_only=False)

    def trainers_turn(positions: np.ndarray, _) -> None:
        nonlocal rows_ahead
        turns, rows_ahead = divmod(rows_ahead + len(positions), RECIPE.batch_size)
        with timer.guest_turn():
            for _ in range(turns):
                trainer.prediction_step(model, next(batches), prediction_loss_only=False)

    timer = SplitTimer()
    score_rows(stepper.model, tokens, grouped[1:].ravel(), stepper.accelerator, trainers_turn)
    speeds = grouped[1:].size / timer.read()
    assert next(batches, None) is None
    return speeds


def compare_with_trainer(
    tokens: Tokens, labels: np.ndarray, grouped: np.ndarray, precision: str, scratch: str, accelerator
) -> np.ndarray:
    """Return throughputs: ours and Trainer's as rows, and training and scoring as columns."""
    rows = grouped.ravel()
    data = datasets.Dataset.from_dict({"input_ids": tokens.take(rows), "labels": labels[rows].astype(int)})
    trainer = make_trainer(data, precision, scratch)
    classifier = Classifier(RECIPE.model, precision).to(accelerator.device)
    stepper = Stepper(classifier, make_optimizer(classifier, RECIPE), accelerator, Objective(), RECIPE)
    training = time_training(trainer, stepper, tokens, labels, grouped)
    return np.column_stack([training, time_scoring(trainer, stepper, tokens, grouped)])


def time_wilds(tokens: Tokens, labels: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """Return the training and scoring throughput of the WILDS recipe, which pads to a fixed length."""
    model = Classifier(RECIPE.model).model
    optimizer = torch.optim.AdamW(model.parameters(), RECIPE.lr)
    ids = torch.tensor(
        np.array([np.pad(s, (0, RECIPE.max_tokens - len(s))) for s in tokens.take(rows)])
    ).long()
    batches = list(zip(ids.split(16), torch.tensor(labels[rows]).long().split(16), strict=True))

    def train() -> None:
        for batch, targets in batches:
            model.train()(batch, attention_mask=batch > 0, labels=targets).loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), RECIPE.clip)
            optimizer.step()
            optimizer.zero_grad()

    @torch.no_grad()
    def score() -> None:
        for batch, _ in batches:
            model.eval()(batch, attention_mask=batch > 0)

    return throughput(len(rows), train), throughput(len(rows), score)


def report_packing(
    tokens: Tokens, labels: np.ndarray, batches: np.ndarray, precision: str, accelerator
) -> None:
    """Print the padding and the training speed of the GPU's path, with sequence packing and without."""
    classifier = Classifier(RECIPE.model, precision).to(accelerator.device)
    stepper = Stepper(classifier, make_optimizer(classifier, RECIPE), accelerator, Objective(), RECIPE)
    seconds = np.zeros((len(batches), 2))
    with mock.patch.object(Classifier, "uses_fast_cpu", False):
        for step, rows in enumerate(batches):
            for column, is_packed in enumerate((True, False)):
                classifier.fast_path = is_packed
                start = time.perf_counter()
                stepper.step(Batch(tokens.take(rows), labels[rows], labels[rows]), np.ones(2) / 2, (0, step))
                seconds[step, column] = time.perf_counter() - start
    order = np.random.default_rng(0).permutation(len(labels))
    lengths = tokens.lengths(order[: len(order) // RECIPE.batch_size * RECIPE.batch_size])
    lengths = lengths.reshape(-1, RECIPE.batch_size)
    widths = lengths.max(axis=1)
    packed_rows = np.array([pack(batch).max() for batch in lengths]) // widths + 1
    padding = [1 - lengths.sum() / (rows * widths).sum() for rows in (packed_rows, RECIPE.batch_size)]
    packed_seconds, padded_seconds = seconds[1:].sum(axis=0)
    print("Padding in the stock model's batches: {:.0%} packed, {:.0%} unpacked".format(*padding), end=". ")
    print(f"Packed trains {padded_seconds / packed_seconds:.2f} times as fast")


def main(root: str, rounds: str = "5", batches: str = "10", precision: str = "auto") -> None:
    """Print each round's throughputs, and the median and range of our ratio to Trainer's."""
    keep_freed_memory()
    comments = DataSource(root=root, download=False).load()
    labels = comments.rows.label.to_numpy()
    # accelerate has one state for the process, and refuses ours once Trainer has set it to bf16.
    speeds, accelerator = [], make_accelerator()
    with tempfile.TemporaryDirectory() as scratch:
        tokens = tokenize(
            comments.rows.text, Classifier(RECIPE.model).tokenizer, RECIPE.max_tokens, Path(scratch)
        )
        print("Comments a second, as [training scoring]")
        for seed in range(int(rounds)):
            pool = np.random.default_rng(seed).permutation(len(labels))[: GROUPED_BATCHES * RECIPE.batch_size]
            picks = ((np.arange(int(batches)) + 0.5) * GROUPED_BATCHES / int(batches)).astype(int)
            grouped = pool[np.argsort(-tokens.lengths(pool))].reshape(GROUPED_BATCHES, -1)[[-1, *picks]]
            ours, theirs = compare_with_trainer(tokens, labels, grouped, precision, scratch, accelerator)
            speeds.append((ours, theirs))
            print(f"ours {ours.round(2)}  Trainer {theirs.round(2)}  {(ours / theirs).round(3)}", flush=True)
        padded = np.array(time_wilds(tokens, labels, pool[: RECIPE.batch_size]))
        report_packing(
            tokens, labels, pool.reshape(GROUPED_BATCHES, -1)[: int(batches) + 1], precision, accelerator
        )
    print(f"WILDS {padded.round(2)}  our last round as a multiple {(ours / padded).round(1)}")
    ratios = np.quantile([ours / theirs for ours, theirs in speeds], (0.5, 0, 1), axis=0).round(2)
    print("Ours as a multiple of Trainer {}  from {} to {}".format(*ratios))


if __name__ == "__main__":
    main(*sys.argv[1:])
