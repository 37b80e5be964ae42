"""The list of a model's blocks. In the model's own loop it lets consecutive blocks run as one chain.

A block's weights push the interpreter out of the processor's caches, which makes the Python between two
blocks slow. So a chain does all of its Python first. It also needs no tensors between its blocks.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from torchapprox.blocks.loops import only_passes_on
from torchapprox.blocks.native_block import NativeBlock, may_run_natively
from torchapprox.blocks.watching import call_is_plain
from torchapprox.ops.chain import Chain


class NativeStack(nn.ModuleList):
    """Any other reader gets the modules, as from any `ModuleList`."""

    def __iter__(self) -> Iterator[Any]:
        if torch.compiler.is_compiling() or not (may_run_natively() and only_passes_on(sys._getframe(1))):
            return super().__iter__()
        return _chained(list(self._modules.values()))

    def __getitem__(self, index: Any) -> Any:
        if torch.compiler.is_compiling() or not isinstance(index, slice):
            return super().__getitem__(index)
        part = type(self)()  # some models slice on every call, and `add_module` is slow
        part._modules.update((str(at), block) for at, block in enumerate([*self._modules.values()][index]))
        return part


NativeStack.__name__ = nn.ModuleList.__name__


def _chained(blocks: list[Any]) -> Iterator[Callable[..., Any]]:
    """Stands in for each block. An output has no values until the loop ends, or other code is to run."""
    chain: Chain | None = None

    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal chain
        plain = isinstance(block, NativeBlock) and call_is_plain(block) and may_run_natively()
        plan = block.current_plan() if plain else None
        if plan and (joined := plan.join(args, kwargs, chain)):
            chain = joined
            return plan.result(chain)
        if chain:
            chain.finish()
        return block(*args, **kwargs)

    try:
        for block in blocks:  # noqa: B007  (`call` reads it)
            yield call
    finally:
        if chain:
            chain.finish()
