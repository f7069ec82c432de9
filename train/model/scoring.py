"""Score rows exactly once each, on any number of processes."""

from collections.abc import Callable

import numpy as np
from accelerate import Accelerator

from queueing.errors import InputError
from queueing.progress import progress
from train.cluster.processes import receive, send_to_main, sum_over_processes
from train.data.tokens import Tokens
from train.model.classifier import Classifier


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
