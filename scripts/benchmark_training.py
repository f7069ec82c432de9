"""Training and scoring speed on real comments, against the WILDS recipe and Hugging Face's Trainer.

Usage: python scripts/benchmark_training.py DATA_ROOT [ROUNDS] [BATCHES]

The contenders take turns on the same comments, and the ratio is the median over rounds. All of them
get the same allocator setting. Loading, tokenising and saving are not timed. Trainer's batches are an
even pick from 50 that were sorted by length, so that it pads no more than in a long run. Ours are shuffled.
"""

import sys
import tempfile
import time
from pathlib import Path

import datasets
import numpy as np
import torch
import transformers

from train.allocator import keep_freed_memory
from train.model import Classifier, has_bf16, make_accelerator
from train.objectives import Objective
from train.recipe import Recipe
from train.scoring import score_rows
from train.sources import DataSource
from train.step import Batch, Stepper, make_optimizer
from train.tokens import Tokens, tokenize

RECIPE = Recipe()
GROUPED_BATCHES = 50


def timed(count: int, work, *arguments) -> float:
    start = time.perf_counter()
    work(*arguments)
    return count / (time.perf_counter() - start)


def ours(tokens: Tokens, labels: np.ndarray, rows: np.ndarray, scratch: str) -> tuple[float, float]:
    classifier, accelerator = Classifier(RECIPE.model), make_accelerator()
    rows = np.random.default_rng(0).permutation(rows)
    stepper = Stepper(classifier, make_optimizer(classifier, RECIPE), accelerator, Objective(), RECIPE)

    def train() -> None:
        for step, batch in enumerate(rows.reshape(-1, RECIPE.batch_size)):
            stepper.step(Batch(tokens.take(batch), labels[batch], labels[batch]), np.ones(2) / 2, (0, step))

    return timed(len(rows), train), timed(len(rows), score_rows, classifier, tokens, rows, accelerator)


def trainer(tokens: Tokens, labels: np.ndarray, rows: np.ndarray, scratch: str) -> tuple[float, float]:
    classifier = Classifier(RECIPE.model)
    data = datasets.Dataset.from_dict(
        {"input_ids": tokens.take(rows), "labels": labels[rows].astype(int), "length": tokens.lengths(rows)}
    )
    bf16 = has_bf16(make_accelerator().device)
    arguments = transformers.TrainingArguments(
        scratch,
        per_device_train_batch_size=RECIPE.batch_size,
        per_device_eval_batch_size=16,
        num_train_epochs=1,
        learning_rate=RECIPE.lr,
        train_sampling_strategy="group_by_length",
        bf16=bf16,
        bf16_full_eval=bf16,
        use_cpu=not torch.cuda.is_available(),
        optim="adamw_torch_fused",
        save_strategy="no",
        logging_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    peer = transformers.Trainer(
        classifier.model, arguments, train_dataset=data, processing_class=classifier.tokenizer
    )
    peer.remove_callback(transformers.PrinterCallback)
    peer._get_train_sampler = peer._get_eval_sampler = lambda *_: list(range(len(rows)))
    return timed(len(rows), peer.train), timed(len(rows), peer.predict, data)


def wilds(tokens: Tokens, labels: np.ndarray, rows: np.ndarray, scratch: str) -> tuple[float, float]:
    model, rows = Classifier(RECIPE.model).model, rows[: RECIPE.batch_size]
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

    return timed(len(rows), train), timed(len(rows), score)


def main(root: str, rounds: str = "5", batches: str = "10") -> None:
    keep_freed_memory()
    comments = DataSource(root=root, download=False).load()
    labels = comments.rows.label.to_numpy()
    speeds: dict[str, list] = {"ours": [], "trainer": [], "wilds": []}
    with tempfile.TemporaryDirectory() as scratch:
        tokens = tokenize(
            comments.rows.text, Classifier(RECIPE.model).tokenizer, RECIPE.max_tokens, Path(scratch)
        )
        for turn in range(int(rounds)):
            pool = np.random.default_rng(turn).permutation(len(labels))[: GROUPED_BATCHES * RECIPE.batch_size]
            picks = ((np.arange(int(batches)) + 0.5) * GROUPED_BATCHES / int(batches)).astype(int)
            rows = pool[np.argsort(-tokens.lengths(pool))].reshape(GROUPED_BATCHES, -1)[picks].ravel()
            for contender in [ours, trainer][:: (-1) ** turn] + [wilds] * (turn == 0):
                speeds[contender.__name__].append(contender(tokens, labels, rows, scratch))
                print(turn, contender.__name__, np.round(speeds[contender.__name__][-1], 1), flush=True)
    print("comments a second (train, score), and our speed as a multiple")
    for name, runs in speeds.items():
        ratios = np.array(speeds["ours"][: len(runs)]) / runs
        low, middle, high = np.quantile(ratios, (0, 0.5, 1), axis=0).round(2)
        print(f"{name:8}{np.median(runs, 0).round(1)}  {middle}  from {low} to {high}")


if __name__ == "__main__":
    main(*sys.argv[1:])
