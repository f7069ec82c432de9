"""A faster forward pass for DistilBERT on a CPU, on the parameters of transformers' own (stock) model.

`Classifier` calls `last_layer_inputs`. Logits and gradients match the stock model's within rounding.

- The batch is one matrix of concatenated tokens, so the linear layers see no padding.
- The last block is computed for each sequence's first token alone, which is all that the classifier reads.
- Dropout draws only 16 random bits for each element.
- In inference, `InferenceCache` computes once what depends on the weights alone, in up to 280 MB.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_ApplyLinear = Callable[[nn.Linear, Tensor], Tensor]

# oneDNN, torch's CPU kernel library, lays out weights for an expected row count: a scoring batch's tokens.
_EXPECTED_ROWS = 2048
# In bf16, oneDNN builds and keeps a kernel for each matrix shape, so filler tokens round the count up to a
# multiple of this. A convention, which trades wasted rows against the number of kernels.
_TOKEN_MULTIPLE = 32


class _PrepackedLinear:
    """Applies linear layers in bf16, with weights cached in oneDNN's layout to spare a reorder each time."""

    def __init__(self) -> None:
        self._parameters: dict[nn.Linear, tuple[Tensor, Tensor]] = {}

    @staticmethod
    def is_available() -> bool:
        """Check for the operators, which are private to torch's compiler and may go in a later release."""
        names = ("_is_mkldnn_bf16_supported", "_reorder_linear_weight", "_linear_pointwise")
        ops = torch.ops.mkldnn
        return all(hasattr(ops, name) for name in names) and bool(ops._is_mkldnn_bf16_supported())

    def __call__(self, layer: nn.Linear, values: Tensor) -> Tensor:
        if layer not in self._parameters:
            weight = torch.ops.mkldnn._reorder_linear_weight(layer.weight.bfloat16(), _EXPECTED_ROWS)
            self._parameters[layer] = weight, layer.bias.bfloat16()
        weight, bias = self._parameters[layer]
        return torch.ops.mkldnn._linear_pointwise(values.bfloat16(), weight, bias, "none", [], "")


class _ProjectionTable:
    """The first block's queries, keys and values, looked up by word and by position.

    That block's input is LayerNorm(word + position), which is linear in both apart from one scale for each
    token. So each word and each position is multiplied by the block's matrices once, and not at every use.
    """

    def __init__(self, model: Any) -> None:
        embeddings, attention = model.distilbert.embeddings, model.distilbert.transformer.layer[0].attention
        layers, norm = (attention.q_lin, attention.k_lin, attention.v_lin), embeddings.LayerNorm
        weight = torch.cat([layer.weight for layer in layers])
        # Fold LayerNorm's shift, gain and centring into the projection.
        self._bias = weight @ norm.bias + torch.cat([layer.bias for layer in layers])
        scaled = weight * norm.weight
        self._weight = (scaled - scaled.mean(1, keepdim=True)).T
        self._epsilon, self._words = norm.eps, embeddings.word_embeddings.weight
        self._by_position = embeddings.position_embeddings.weight @ self._weight
        # Rows are filled on first use, so words that never occur take no time and no memory.
        self._by_word = weight.new_empty(len(self._words), len(weight))
        self._is_filled = torch.zeros(len(self._words), dtype=torch.bool)

    def look_up(self, ids: Tensor, positions: Tensor, embedded: Tensor) -> tuple[Tensor, ...]:
        """Return the tokens' queries, keys and values. `embedded` is word + position, before LayerNorm."""
        new_ids = ids[~self._is_filled[ids]].unique()
        self._by_word[new_ids] = self._words[new_ids] @ self._weight
        self._is_filled[new_ids] = True
        scale = torch.rsqrt(embedded.var(1, correction=0, keepdim=True) + self._epsilon)
        summed = self._by_word.index_select(0, ids).add_(self._by_position.index_select(0, positions))
        return torch.addcmul(self._bias, summed, scale, out=summed).chunk(3, dim=1)


@dataclass(frozen=True)
class InferenceCache:
    """Precomputed work, which is valid only while the weights do not change. The default holds none."""

    projections: _ProjectionTable | None = None
    linear: _ApplyLinear = nn.Module.__call__

    @classmethod
    def prepare(cls, model: Any) -> "InferenceCache":
        """Return the cache for the current precision: a projection table in fp32, packed weights in bf16."""
        if not torch.is_autocast_enabled("cpu"):
            return cls(projections=_ProjectionTable(model))
        # In bf16 the matrix products are too quick for a lookup to save anything.
        is_bf16 = torch.get_autocast_dtype("cpu") == torch.bfloat16
        return cls(linear=_PrepackedLinear()) if is_bf16 and _PrepackedLinear.is_available() else cls()


def supports(model: Any) -> bool:
    """Return whether `last_layer_inputs` can run this model."""
    return type(model).__name__ == "DistilBertForSequenceClassification"


def last_layer_inputs(model: Any, sequences: Sequence[np.ndarray], cache: InferenceCache) -> Tensor:
    """Return what the stock model feeds to its last layer, one row for each sequence."""
    lengths = [len(sequence) for sequence in sequences]
    filler = np.zeros(-sum(lengths) % _TOKEN_MULTIPLE if torch.is_autocast_enabled("cpu") else 0, np.int64)
    ids = torch.as_tensor(np.concatenate([*sequences, filler]), device=model.device)
    positions = torch.as_tensor(np.concatenate([*map(np.arange, lengths), filler]), device=model.device)

    embeddings = model.distilbert.embeddings
    words = embeddings.word_embeddings
    # Once a dense `.grad` exists, a sparse gradient adds to it without allocating a second dense matrix.
    hidden = functional.embedding(ids, words.weight, words.padding_idx, sparse=words.weight.grad is not None)
    embedded = hidden + embeddings.position_embeddings(positions)
    hidden = dropout(embeddings.LayerNorm(embedded), embeddings.dropout)

    *blocks, last_block = model.distilbert.transformer.layer
    for block in blocks:
        if cache.projections and block is blocks[0]:
            qkv = cache.projections.look_up(ids, positions, embedded)
        else:
            qkv = _project_qkv(block.attention, hidden, cache.linear)
        context = _self_attention(block.attention, qkv, lengths)
        hidden = _finish_block(block, hidden, context, cache.linear)

    first_tokens = hidden[np.cumsum([0, *lengths[:-1]])]
    context = _first_token_attention(last_block.attention, first_tokens, hidden, lengths)
    first_tokens = _finish_block(last_block, first_tokens, context, cache.linear)
    return dropout(functional.relu(model.pre_classifier(first_tokens)), model.dropout)


def dropout(values: Tensor, layer: Any) -> Tensor:
    """Apply a dropout layer, with a mask from numpy's SFC64 generator, which torch's generator seeds."""
    if not layer.training or layer.p == 0:
        return values
    generator = np.random.SFC64(int(torch.randint(2**62, ())))
    # Each 64-bit output gives four 16-bit draws.
    draws = generator.random_raw(values.numel() // 4 + 1).view(np.uint16)[: values.numel()]
    threshold = min(round(layer.p * 2**16), 2**16 - 1)
    mask = torch.from_numpy((draws >= threshold).view(np.uint8)).view(values.shape)
    return values * mask.to(values.device, values.dtype) * (2**16 / (2**16 - threshold))  # 1 / (1 - p)


def _project_qkv(attention: Any, hidden: Tensor, linear: _ApplyLinear) -> tuple[Tensor, ...]:
    if torch.is_autocast_enabled(hidden.device.type):
        hidden = hidden.to(torch.get_autocast_dtype(hidden.device.type))  # one cast for all three layers
    return tuple(linear(layer, hidden) for layer in (attention.q_lin, attention.k_lin, attention.v_lin))


def _self_attention(attention: Any, qkv: tuple[Tensor, ...], lengths: list[int]) -> Tensor:
    """Attend within each sequence. Neighbours of equal length, common in sorted rows, run as one batch."""
    run_shapes = [(len(list(run)), length) for length, run in groupby(lengths)]
    run_sizes = [count * length for count, length in run_shapes]
    filler_size = len(qkv[0]) - sum(lengths)
    *runs, filler = zip(*(part.split([*run_sizes, filler_size]) for part in qkv), strict=True)
    contexts = []
    for shape, run in zip(run_shapes, runs, strict=True):
        query, key, value = (part.view(*shape, attention.n_heads, -1).transpose(1, 2) for part in run)
        if attention.training or query.dtype != torch.float32:
            # With dropout or in bf16, two plain products beat the fused kernel on a CPU.
            weights = torch.softmax((query * query.shape[-1] ** -0.5) @ key.mT, dim=-1)
            context = dropout(weights, attention.dropout) @ value
        else:
            context = functional.scaled_dot_product_attention(query, key, value)
        contexts.append(context.transpose(1, 2).flatten(0, 1))
    _, _, filler_values = filler  # nothing reads the filler's output, so its values pass through
    return torch.cat([*contexts, filler_values.unflatten(1, (attention.n_heads, -1))]).flatten(1)


def _first_token_attention(
    attention: Any, first_tokens: Tensor, hidden: Tensor, lengths: list[int]
) -> Tensor:
    """Return the attention output of each sequence's first token, without computing keys or values.

    With one query q, q·(Kx + b) = (Kᵀq)·x + q·b, and Σ w(Vx + c) = V(Σ wx) + cΣ w. So K and V are applied
    once for each sequence, and not to every token x. In the einsums, b is the batch, h the head, d a head's
    dimension and w the model's width.
    """
    heads, width = attention.n_heads, hidden.shape[1]
    query = attention.q_lin(first_tokens).view(len(first_tokens), heads, -1) * (width // heads) ** -0.5
    directions = torch.einsum("bhd,hdw->bhw", query, attention.k_lin.weight.view(heads, -1, width))
    offsets = (query * attention.k_lin.bias.view(heads, -1)).sum(-1, keepdim=True)
    sequences = hidden.split([*lengths, len(hidden) - sum(lengths)])[:-1]  # without the filler tokens
    pooled, weight_sums = [], []  # after dropout, the weights do not sum to 1
    with torch.autocast(hidden.device.type, enabled=False):
        for direction, offset, tokens in zip(directions.to(hidden.dtype), offsets, sequences, strict=True):
            weights = dropout(torch.softmax(direction @ tokens.T + offset, dim=-1), attention.dropout)
            pooled.append(weights @ tokens)
            weight_sums.append(weights.sum(-1, keepdim=True))
    context = torch.einsum("bhw,hdw->bhd", torch.stack(pooled), attention.v_lin.weight.view(heads, -1, width))
    return (context + torch.stack(weight_sums) * attention.v_lin.bias.view(heads, -1)).flatten(1)


def _finish_block(block: Any, hidden: Tensor, context: Tensor, linear: _ApplyLinear) -> Tensor:
    """Apply what follows attention: the output projection and the feed-forward layers, with residuals."""
    hidden = block.sa_layer_norm(hidden + linear(block.attention.out_lin, context))
    feed_forward = linear(block.ffn.lin2, block.ffn.activation(linear(block.ffn.lin1, hidden)))
    return block.output_layer_norm(hidden + dropout(feed_forward, block.ffn.dropout))
