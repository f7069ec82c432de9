"""Sequence packing: several comments share a row of the batch, so that little of it is padding.

Each comment keeps its own positions and attends only to itself, so packing does not change its output
(Krell et al., "Efficient Sequence Packing without Cross-contamination", arXiv 2107.02027). Splitting the
batch by length would also cut padding, but on a GPU the extra passes would cost more than they save.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from train.device import to_device

# Model types that accept a 4D attention mask and classify from the first token, each with the name of the
# attribute that holds its transformer blocks.
_ENCODERS = {"distilbert": "transformer", "bert": "encoder", "roberta": "encoder", "xlm-roberta": "encoder"}


def supports(model: Any) -> bool:
    """Return whether `run_packed` can run this model."""
    config = model.config
    is_encoder = config.model_type in _ENCODERS and not getattr(config, "is_decoder", False)
    return is_encoder and config._attn_implementation == "sdpa"


def first_position(model: Any) -> int:
    """Return the position id of a text's first token: 0, or in RoBERTa-like models the padding index + 1."""
    embeddings = getattr(model.base_model, "embeddings", None)
    padding_index = getattr(getattr(embeddings, "position_embeddings", None), "padding_idx", None)
    return 0 if padding_index is None else padding_index + 1


def pack(lengths: np.ndarray) -> np.ndarray:
    """Return each sequence's offset in the flattened batch, by first-fit decreasing bin packing.

    The rows are as wide as the longest sequence.
    """
    width = lengths.max()
    starts, used = np.empty_like(lengths), np.zeros_like(lengths)
    for sequence in np.argsort(-lengths, kind="stable"):
        row = np.argmax(used + lengths[sequence] <= width)  # the first row with space
        starts[sequence] = row * width + used[row]
        used[row] += lengths[sequence]
    return starts


def run_packed(model: Any, sequences: Sequence[np.ndarray], share_rows: bool) -> None:
    """Run the model so that its head gets each sequence's first token. The caller reads results by a hook.

    Without `share_rows`, each sequence is padded in a row of its own.
    """
    lengths, device = np.array([len(sequence) for sequence in sequences]), model.device
    width = lengths.max()
    starts = pack(lengths) if share_rows else width * np.arange(len(lengths))
    positions = np.concatenate([np.arange(length) for length in lengths])
    slots = np.repeat(starts, lengths) + positions
    row_count = starts.max() // width + 1

    # One array, for one copy to the device: token ids, position ids and segment ids. A token's segment is
    # the index of its sequence, or -1 for padding.
    packed = np.empty((3, row_count * width), np.int64)
    packed.T[:] = model.config.pad_token_id, 0, -1
    packed[0, slots] = np.concatenate(sequences)
    packed[1, slots] = positions + first_position(model)
    packed[2, slots] = np.repeat(np.arange(len(lengths)), lengths)
    input_ids, position_ids, segment_ids = to_device(packed.reshape(3, -1, width), device, torch.long)
    # Given a 2D mask, or positions with no mask, transformers would synchronise with the device to read them.
    attention_mask = segment_ids[:, None, :, None] == segment_ids[:, None, None, :]
    first_tokens = to_device(starts, device, torch.long)

    def keep_first_tokens(_module: Any, _inputs: Any, output: Any) -> None:
        output.last_hidden_state = output.last_hidden_state.flatten(0, 1)[first_tokens, None]

    encoder = getattr(model.base_model, _ENCODERS[model.config.model_type])
    with encoder.register_forward_hook(keep_first_tokens):
        if (lengths == width).all():  # no padding and no shared rows
            model(input_ids=input_ids)
        else:
            model(input_ids=input_ids, position_ids=position_ids, attention_mask=attention_mask)
