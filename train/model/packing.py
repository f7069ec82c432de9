"""Sequence packing: several comments share a row of the batch, so that little of it is padding.

Each comment keeps its own positions and attends only to itself, so its output is that of a row of its own
(Krell et al., "Efficient Sequence Packing without Cross-contamination", arXiv 2107.02027). Unlike smaller
batches of like length, this adds no pass through the model, which a GPU would feel more than the padding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from train.device import send

# Encoders that take a ready mask as it is, and whose head reads the first token. Each with its stack's name.
_ENCODERS = {"distilbert": "transformer", "bert": "encoder", "roberta": "encoder", "xlm-roberta": "encoder"}


def supports(model: Any) -> bool:
    config = model.config
    is_encoder = config.model_type in _ENCODERS and not getattr(config, "is_decoder", False)
    return is_encoder and config._attn_implementation == "sdpa"


def first_position(model: Any) -> int:
    """Return the position of a text's first token. RoBERTa and its kin count from after the padding's."""
    table = getattr(getattr(model.base_model, "embeddings", None), "position_embeddings", None)
    padding = getattr(table, "padding_idx", None)
    return 0 if padding is None else padding + 1


def pack(lengths: np.ndarray) -> np.ndarray:
    """Fill rows as wide as the longest sequence, by first-fit decreasing. Return each one's flat offset."""
    width = lengths.max()
    starts, used = np.empty_like(lengths), np.zeros_like(lengths)
    for sequence in np.argsort(-lengths, kind="stable"):
        row = np.argmax(used + lengths[sequence] <= width)
        starts[sequence] = row * width + used[row]
        used[row] += lengths[sequence]
    return starts


def run_packed(model: Any, sequences: Sequence[np.ndarray], share_rows: bool) -> None:
    """Run the model so that its head sees one row for each sequence, in their order."""
    lengths, device = np.array([len(sequence) for sequence in sequences]), model.device
    width = lengths.max()
    starts = pack(lengths) if share_rows else width * np.arange(len(lengths))
    positions = np.concatenate([np.arange(length) for length in lengths])
    places = np.repeat(starts, lengths) + positions

    # The planes are token ids, positions, and the number of each token's sequence, which is -1 for padding.
    planes = np.empty((3, (starts.max() // width + 1) * width), np.int64)
    planes.T[:] = model.config.pad_token_id, 0, -1
    owners = np.repeat(np.arange(len(lengths)), lengths)
    planes[:, places] = np.concatenate(sequences), positions + first_position(model), owners
    ids, position_ids, owner = send(planes.reshape(3, -1, width), device, torch.long)
    # Given a mask by token, or positions with no mask, transformers would wait for the device to read them.
    layout = {
        "position_ids": position_ids,
        "attention_mask": owner[:, None, :, None] == owner[:, None, None, :],
    }
    first_tokens = send(starts, device, torch.long)

    def keep_first_tokens(_module: Any, _inputs: Any, output: Any) -> None:
        output.last_hidden_state = output.last_hidden_state.flatten(0, 1)[first_tokens, None]

    with getattr(model.base_model, _ENCODERS[model.config.model_type]).register_forward_hook(
        keep_first_tokens
    ):
        model(input_ids=ids, **({} if (lengths == width).all() else layout))
