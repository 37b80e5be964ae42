"""The list of a model's blocks. In the model's own loop it runs consecutive blocks as one chain.

A chain needs no tensors between its blocks, and their Python runs in one stretch, or beside the kernel.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchapprox.blocks.loops import only_passes_on
from torchapprox.blocks.native_block import NativeBlock, may_run_natively
from torchapprox.blocks.watching import call_is_plain
from torchapprox.ops.transformer.chain import Chain


class NativeStack(nn.ModuleList):
    """Any other reader gets the modules, as from any `ModuleList`."""

    def __iter__(self) -> Iterator[Any]:
        if torch.compiler.is_compiling() or not (may_run_natively() and only_passes_on(sys._getframe(1))):
            return super().__iter__()
        return _stand_ins(list(self._modules.values()))

    def __getitem__(self, index: Any) -> Any:
        if torch.compiler.is_compiling() or not isinstance(index, slice):
            return super().__getitem__(index)
        part = type(self)()  # some models slice on every call, and `add_module` is slow
        part._modules.update((str(at), block) for at, block in enumerate([*self._modules.values()][index]))
        return part


NativeStack.__name__ = nn.ModuleList.__name__


class _Call(NamedTuple):
    """All of a block's call but the hidden states."""

    block: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def join(self, hidden: Any, chain: Chain | None) -> Chain | None:
        block = self.block
        if not (isinstance(block, NativeBlock) and call_is_plain(block)) or block.family.returns_weights:
            return None
        plan = block.current_plan()
        return plan and plan.join((hidden, *self.args), self.kwargs, chain)  # type: ignore[return-value]


def _stand_ins(blocks: list[Any]) -> Iterator[Callable[..., Any]]:
    """Each notes its block's call and hands the input on. The last one then runs them all."""
    waiting: deque[_Call] = deque()

    def stand_in(hidden: Any, *args: Any, **kwargs: Any) -> Any:
        waiting.append(_Call(blocks[len(waiting)], args, kwargs))
        return _run(waiting, hidden) if len(waiting) == len(blocks) else hidden

    return iter([stand_in] * len(blocks))


def _run(waiting: deque[_Call], hidden: Any) -> Any:
    while waiting:
        call = waiting.popleft()
        chain = call.join(hidden, None) if may_run_natively() else None
        hidden = call.block(hidden, *call.args, **call.kwargs) if chain is None else _finish(chain, waiting)
    return hidden


def _finish(chain: Chain, waiting: deque[_Call]) -> Tensor:
    """Takes calls for as long as they can join. Each wave joins while the one before it runs."""
    wave = 1

    def admit() -> bool:
        for _ in range(wave):
            if not (waiting and waiting[0].join(chain.output, chain)):
                return False
            waiting.popleft()
        return True

    more = admit()
    while more and waiting:
        wave *= 2
        more = chain.run_beside(admit) or admit()
    return chain.finish()
