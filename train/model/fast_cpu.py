"""DistilBERT's forward pass without its wasted work, on the stock model's own parameters.

Dense layers see real tokens only. The last block is computed for the first token alone, which is all
that the classifier reads. Dropout draws 16 random bits an element.

Dense layers in bf16 on a CPU, for as long as their weights do not change.

oneDNN rearranges a weight matrix before every product, unless it is handed one in its own layout.

DistilBERT's first queries, keys and values by lookup, for as long as its weights do not change.

The first block sees LayerNorm(word + position), which is linear in both apart from one scale a token.
So each word and each position is multiplied by the block's matrices once, and not at every use.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_TYPICAL_ROWS = 2048


def is_available() -> bool:
    """These operators serve torch's compiler and are not public, so a later release may lack them."""
    names = ("_is_mkldnn_bf16_supported", "_reorder_linear_weight", "_linear_pointwise")
    ops = torch.ops.mkldnn
    return all(hasattr(ops, name) for name in names) and bool(ops._is_mkldnn_bf16_supported())


class Prepacked:
    def __init__(self) -> None:
        self._layers: dict[nn.Linear, tuple[Tensor, Tensor]] = {}

    def __call__(self, layer: nn.Linear, values: Tensor) -> Tensor:
        if layer not in self._layers:
            weight = torch.ops.mkldnn._reorder_linear_weight(layer.weight.bfloat16(), _TYPICAL_ROWS)
            self._layers[layer] = weight, layer.bias.bfloat16()
        return torch.ops.mkldnn._linear_pointwise(values.bfloat16(), *self._layers[layer], "none", [], "")


class FirstProjections:
    def __init__(self, model: Any) -> None:
        embeddings, attention = model.distilbert.embeddings, model.distilbert.transformer.layer[0].attention
        layers, norm = (attention.q_lin, attention.k_lin, attention.v_lin), embeddings.LayerNorm
        weight = torch.cat([layer.weight for layer in layers])
        self._bias = weight @ norm.bias + torch.cat([layer.bias for layer in layers])
        scaled = weight * norm.weight
        self._weight = (scaled - scaled.mean(1, keepdim=True)).T  # centring the input is linear too
        self._epsilon, self._words = norm.eps, embeddings.word_embeddings.weight
        self._by_position = embeddings.position_embeddings.weight @ self._weight
        # Rows are filled on first use, so words that never occur take no time and no memory.
        self._by_word = weight.new_empty(len(self._words), len(weight))
        self._filled = torch.zeros(len(self._words), dtype=torch.bool)

    def look_up(self, ids: Tensor, positions: Tensor, embedded: Tensor) -> tuple[Tensor, ...]:
        """`embedded` is word plus position, before LayerNorm."""
        new = ids[~self._filled[ids]].unique()
        self._by_word[new], self._filled[new] = self._words[new] @ self._weight, True
        scale = torch.rsqrt(embedded.var(1, correction=0, keepdim=True) + self._epsilon)
        summed = self._by_word.index_select(0, ids).add_(self._by_position.index_select(0, positions))
        return torch.addcmul(self._bias, summed, scale, out=summed).chunk(3, dim=1)


# For bf16, oneDNN builds and keeps a kernel for each matrix shape, so token counts are rounded to few sizes.
_ROW_MULTIPLE = 32

Dense = Callable[[nn.Linear, Tensor], Tensor]


@dataclass(frozen=True)
class Shortcuts:
    """Work done ahead, which holds only while the weights stay as they are. By default there is none."""

    table: FirstProjections | None = None
    dense: Dense = nn.Module.__call__

    @classmethod
    def prepare(cls, model: Any) -> "Shortcuts":
        if not torch.is_autocast_enabled("cpu"):
            return cls(table=FirstProjections(model))
        # In bf16 the products are too quick for a lookup to spare anything.
        is_bf16 = torch.get_autocast_dtype("cpu") == torch.bfloat16
        return cls(dense=Prepacked()) if is_bf16 and is_available() else cls()


def supports(model: Any) -> bool:
    return type(model).__name__ == "DistilBertForSequenceClassification"


def dropout(values: Tensor, layer: Any) -> Tensor:
    if not layer.training or layer.p == 0:
        return values
    generator = np.random.SFC64(int(torch.randint(2**62, ())))
    bits = generator.random_raw(values.numel() // 4 + 1).view(np.uint16)[: values.numel()]
    cut = min(round(layer.p * 2**16), 2**16 - 1)
    keep = torch.from_numpy((bits >= cut).view(np.uint8)).view(values.shape)
    return values * keep.to(values.device, values.dtype) * (2**16 / (2**16 - cut))


def last_layer_inputs(model: Any, sequences: Sequence[np.ndarray], shortcuts: Shortcuts) -> Tensor:
    """What the stock model feeds to `classifier`, one row per sequence."""
    lengths = [len(sequence) for sequence in sequences]
    filler = np.zeros(-sum(lengths) % _ROW_MULTIPLE if torch.is_autocast_enabled("cpu") else 0, np.int64)
    ids = torch.as_tensor(np.concatenate([*sequences, filler]), device=model.device)
    positions = torch.as_tensor(np.concatenate([*map(np.arange, lengths), filler]), device=model.device)
    embeddings = model.distilbert.embeddings
    words = embeddings.word_embeddings
    # Once a dense gradient exists, a sparse one adds the batch's rows to it without building another.
    hidden = functional.embedding(ids, words.weight, words.padding_idx, sparse=words.weight.grad is not None)
    embedded = hidden + embeddings.position_embeddings(positions)
    hidden = dropout(embeddings.LayerNorm(embedded), embeddings.dropout)
    *blocks, last = model.distilbert.transformer.layer
    table, dense = shortcuts.table, shortcuts.dense
    for block in blocks:
        if table and block is blocks[0]:
            projected = table.look_up(ids, positions, embedded)
        else:
            projected = _project(block.attention, hidden, dense)
        hidden = _finish_block(block, hidden, _attend(block.attention, projected, lengths), dense)
    first = hidden[np.cumsum([0, *lengths[:-1]])]
    first = _finish_block(last, first, _attend_from_first(last.attention, first, hidden, lengths), dense)
    return dropout(functional.relu(model.pre_classifier(first)), model.dropout)


def _finish_block(block: Any, hidden: Tensor, context: Tensor, dense: Dense) -> Tensor:
    hidden = block.sa_layer_norm(hidden + dense(block.attention.out_lin, context))
    change = dense(block.ffn.lin2, block.ffn.activation(dense(block.ffn.lin1, hidden)))
    return block.output_layer_norm(hidden + dropout(change, block.ffn.dropout))


def _project(attention: Any, hidden: Tensor, dense: Dense) -> tuple[Tensor, ...]:
    if torch.is_autocast_enabled(hidden.device.type):
        hidden = hidden.to(torch.get_autocast_dtype(hidden.device.type))  # once, for all three layers
    return tuple(dense(layer, hidden) for layer in (attention.q_lin, attention.k_lin, attention.v_lin))


def _attend(attention: Any, projected: tuple[Tensor, ...], lengths: list[int]) -> Tensor:
    """Neighbours of equal length go together, which is most of them when the rows are sorted."""
    shapes = [(len(list(run)), length) for length, run in groupby(lengths)]
    sizes = [*(count * length for count, length in shapes), len(projected[0]) - sum(lengths)]
    *runs, filler = zip(*(part.split(sizes) for part in projected), strict=True)
    contexts = []
    for shape, parts in zip(shapes, runs, strict=True):
        query, key, value = (part.view(*shape, attention.n_heads, -1).transpose(1, 2) for part in parts)
        if attention.training or query.dtype != torch.float32:
            # With dropout or in bf16, two plain products beat the fused kernel on a CPU.
            weights = torch.softmax((query * query.shape[-1] ** -0.5) @ key.mT, dim=-1)
            context = dropout(weights, attention.dropout) @ value
        else:
            context = functional.scaled_dot_product_attention(query, key, value)
        contexts.append(context.transpose(1, 2).flatten(0, 1))
    return torch.cat([*contexts, filler[2].unflatten(1, (attention.n_heads, -1))]).flatten(1)


def _attend_from_first(attention: Any, first: Tensor, hidden: Tensor, lengths: list[int]) -> Tensor:
    """With one query, the key and value matrices can be applied to it in place of every token."""
    heads, width = attention.n_heads, hidden.shape[1]
    query = attention.q_lin(first).view(len(first), heads, -1) * (width // heads) ** -0.5
    probes = torch.einsum("bhd,hdw->bhw", query, attention.k_lin.weight.view(heads, -1, width))
    shifts = (query * attention.k_lin.bias.view(heads, -1)).sum(-1, keepdim=True)
    sequences = hidden.split([*lengths, len(hidden) - sum(lengths)])[:-1]
    means, totals = [], []
    with torch.autocast(hidden.device.type, enabled=False):
        for probe, shift, tokens in zip(probes.to(hidden.dtype), shifts, sequences, strict=True):
            weights = dropout(torch.softmax(probe @ tokens.T + shift, dim=-1), attention.dropout)
            means.append(weights @ tokens)
            totals.append(weights.sum(-1, keepdim=True))
    context = torch.einsum("bhw,hdw->bhd", torch.stack(means), attention.v_lin.weight.view(heads, -1, width))
    return (context + torch.stack(totals) * attention.v_lin.bias.view(heads, -1)).flatten(1)
