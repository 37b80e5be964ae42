"""Keeps a table and its head one weight when a state dict holds only one of them."""

from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.nn.origin import is_replaced, make_dense, sharers

LOADED = "made dense again, by a state that held it dense"
# A module sees only its own part of a state. This key tells it that those tied to it have theirs too.
WITH_SHARERS = "<loaded with its sharers>"


def keep_tied(module: Any, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    """Runs before `module` loads. If it alone gets a new weight, its sharers become dense to follow it."""
    if state.pop(prefix + WITH_SHARERS, None) is not None:
        return
    is_shared, weight = len(sharers(module)) > 1, state.get(prefix + "weight")
    if not (is_shared or isinstance(module, nn.Embedding)):
        return
    if isinstance(weight, Tensor) and weight.shape == module.weight.shape:
        if is_replaced(module) or (is_shared and not _equal(weight, module.weight)):
            make_dense(module, LOADED)
    elif is_shared and is_replaced(module) and _has_other_codes(module, state, prefix):
        state[prefix + "weight"] = _take_codes(module, state, prefix)
        make_dense(module, LOADED)


def _equal(saved: Any, own: Tensor) -> bool:
    if not isinstance(saved, Tensor):
        return False
    return saved.is_meta or own.is_meta or torch.equal(saved.to(own.device), own)


def _has_other_codes(module: Any, state: dict[str, Any], prefix: str) -> bool:
    held = module._held()
    return prefix + "header" in state and not all(
        _equal(state.get(prefix + name), held[name]) for name in held
    )


def _take_codes(module: Any, state: dict[str, Any], prefix: str) -> Tensor:
    """Removes the module's codes from `state`, and returns the weight that they stand for."""
    tensors = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    scheme = module._saved_scheme(tensors, prefix)
    del state[prefix + "header"]
    return scheme.dense({name: state.pop(prefix + name) for name in scheme.spec()})
