"""Copies between the host and the device. A blocking one leaves a GPU idle until the host catches up."""

import numpy as np
import torch
from torch import Tensor


def send(values: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The values on the device, without waiting for its earlier work."""
    tensor = torch.as_tensor(values, dtype=dtype)
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    # Apple's GPU shares the host's memory, which must not be freed under it.
    return tensor.to(device, non_blocking=device.type != "mps")


def fetch(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors on the host as flat arrays, in one blocking copy."""
    flat = [tensor.detach().reshape(-1) for tensor in tensors]
    joined = torch.cat(flat).cpu().double().numpy()
    return np.split(joined, np.cumsum([len(tensor) for tensor in flat[:-1]], dtype=int))
