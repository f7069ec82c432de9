"""Score rows exactly once each, on any number of processes."""

from collections.abc import Callable
from itertools import chain

import numpy as np
from accelerate import Accelerator

from queueing.errors import InputError
from queueing.progress import progress
from train.cluster.processes import gather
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
    """P(toxic) for each row. `keep_features` gets positions in `rows` with their last-layer inputs."""
    batches = _batches(tokens.lengths(rows), 2048 if accelerator.device.type == "cpu" else 16_384)
    scores = np.full(len(rows), np.nan)
    with classifier.frozen(), progress("Scoring", len(batches), show=accelerator.is_main_process) as report:
        for start in range(0, len(batches), accelerator.num_processes):
            mine = []
            if (turn := start + accelerator.process_index) < len(batches):
                logits, features = classifier(tokens.take(rows[batches[turn]]))
                toxic = logits.cpu().double().softmax(dim=1)[:, 1].numpy()
                mine.append((batches[turn], toxic, features.float().cpu().numpy() if keep_features else None))
            # Results travel with their positions, so uneven shares need no padding rows.
            for positions, toxic, inputs in chain.from_iterable(gather(mine)):
                scores[positions] = toxic
                if keep_features and inputs is not None:
                    keep_features(positions, inputs)
            report(start + 1)
            after_batch()
    if failed := int(np.isnan(scores).sum()):
        raise InputError(
            f"The model's output is NaN for {failed:,} of {len(rows):,} comments in "
            f"{classifier.precision_in_use}. Train it with train.precision=fp32 or a lower train.lr."
        )
    return scores
