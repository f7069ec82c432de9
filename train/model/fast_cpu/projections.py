"""DistilBERT's first queries, keys and values by lookup, for as long as its weights do not change.

The first block sees LayerNorm(word + position), which is linear in both apart from one scale a token.
So each word and each position is multiplied by the block's matrices once, and not at every use.
"""

from typing import Any

import torch
from torch import Tensor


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
