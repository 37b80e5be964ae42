"""Turns autocast off for arithmetic that needs float32."""

import contextlib
from typing import Any

import torch


def autocast_dtype(tensor: torch.Tensor) -> torch.dtype | None:
    """The dtype that autocast gives a product on this tensor's device, or None when it is off."""
    device = tensor.device.type
    if (tensor.is_cpu or torch.amp.is_autocast_available(device)) and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return None


def without_autocast(tensor: torch.Tensor) -> contextlib.AbstractContextManager[Any]:
    if autocast_dtype(tensor) is None:
        return contextlib.nullcontext()
    return torch.autocast(tensor.device.type, enabled=False)
