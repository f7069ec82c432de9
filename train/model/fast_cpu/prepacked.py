"""Dense layers in bf16 on a CPU, for as long as their weights do not change.

oneDNN rearranges a weight matrix before every product, unless it is handed one in its own layout.
"""

import torch
from torch import Tensor, nn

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
