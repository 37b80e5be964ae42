"""Runs the model for a budget, in float32 or with trial layers, and restores it afterwards."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.blocks.fusion import configure, fuse, unfuse
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.budget.metrics import ModelError
from torchapprox.patching.calibrate.batches import Padding, evaluating, run
from torchapprox.patching.calibrate.self_changes import SelfChanges
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.swap.layers import swap

SHORT_FLOATS = (torch.bfloat16, torch.float16)


def _widen(tensor: Tensor, undo: ExitStack) -> None:
    """Converts a 16-bit tensor to float32 until `undo` is closed.

    Converting back is exact, so the 16-bit values are freed meanwhile, unless another tensor may share them.
    """
    dtype = tensor.dtype
    if tensor.untyped_storage().nbytes() > tensor.nbytes or tensor.is_shared():
        undo.callback(setattr, tensor, "data", tensor.data)
    else:
        undo.callback(lambda: setattr(tensor, "data", tensor.data.to(dtype)))
    tensor.data = tensor.data.float()


def _widened(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _widened(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(_widened, value))
    return value.float() if isinstance(value, Tensor) and value.dtype in SHORT_FLOATS else value


class Runner:
    """Runs a model and returns its output rows. If `writes`, changes it makes to its tensors are undone."""

    def __init__(self, model: nn.Module, error: ModelError, writes: bool) -> None:
        self.model, self.error, self._writes = model, error, writes
        self._in_float32 = False

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        with ExitStack() as undo:
            changes = SelfChanges(self.model)
            undo.callback(changes.undo)
            undo.enter_context(evaluating(self.model))
            if self._writes:
                undo.enter_context(changes)
            yield

    @contextmanager
    def exact(self) -> Iterator[None]:
        """The model in float32, and frozen, so that a backward pass keeps nothing for its weights."""
        with ExitStack() as undo:
            undo.enter_context(torch.autocast("cpu", enabled=False))
            for tensor in (*self.model.parameters(), *self.model.buffers()):
                if tensor.requires_grad and tensor.is_leaf:
                    undo.callback(setattr, tensor, "requires_grad", True)
                    tensor.requires_grad = False
                if tensor.dtype in SHORT_FLOATS:
                    _widen(tensor, undo)
            undo.enter_context(self._unchanged())
            undo.callback(setattr, self, "_in_float32", False)
            self._in_float32 = True
            yield

    @contextmanager
    def patched(self, layers: Mapping[str, Replacement], config: ApproxConfig) -> Iterator[None]:
        """The model as `patch` would leave it with these layers."""
        with ExitStack() as undo:
            swap(self.model, layers, undo)
            if config.fuse:
                undo.callback(unfuse, self.model)
                fuse(self.model)
                configure(self.model, config)
            undo.enter_context(self._unchanged())
            yield

    def rows(self, batch: Any) -> Tensor:
        """The output's rows that are not padding."""
        padding = Padding(self.model)
        padding.batch = batch
        with padding.watching():
            result = run(self.model, _widened(batch) if self._in_float32 else batch)
        return padding.real_rows(self.error.output(result))
