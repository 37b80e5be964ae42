"""Finds where a model's arithmetic and time go, module by module, as if its replaced layers were dense."""

import functools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.compat.torch_internals import DispatchMode, multiply_adds
from torchapprox.nn import ApproxConv, ApproxLinear
from torchapprox.patching.calibrate.batches import run


def now() -> float:
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter()


class _Counter(DispatchMode):
    """Counts the multiply-adds of matrix products, convolutions and attention."""

    total = 0.0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **(kwargs or {}))
        self.total += multiply_adds(operator, args, kwargs or {}, result)
        return result


class Profile:
    """Each module's own multiply-adds and seconds, summed over the batches. Blocks run on their modules."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self.arithmetic: dict[nn.Module, float] = defaultdict(float)
        self.seconds: dict[nn.Module, float] = defaultdict(float)
        self._dense_seconds: dict[tuple[Any, ...], float] = {}

    def add(self, batch: Any) -> None:
        counter = _Counter()
        with self._metered(lambda: counter.total, self.arithmetic, _dense_arithmetic), counter:
            run(self._model, batch)
        with self._metered(now, self.seconds, self._time_dense):
            run(self._model, batch)

    @contextmanager
    def _metered(
        self,
        meter: Callable[[], float],
        amounts: dict[nn.Module, float],
        dense_amount: Callable[[Any, Tensor, Tensor], float],
    ) -> Iterator[None]:
        """What `meter` gains goes to the innermost running module. A replaced one gets its dense amount."""
        running, last = [self._model], meter()

        def enter(module: nn.Module, args: Any) -> None:
            nonlocal last
            amounts[running[-1]] += meter() - last
            running.append(module)
            last = meter()

        def leave(module: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
            nonlocal last
            gained = meter() - last
            if isinstance(module, ApproxLinear | ApproxConv):
                gained = dense_amount(module, args[0] if args else next(iter(kwargs.values())), output)
            amounts[running.pop()] += gained
            last = meter()

        with ExitStack() as hooks:
            for module in self._model.modules():
                if not isinstance(module, torch.jit.ScriptModule):  # it takes no hook
                    hooks.enter_context(module.register_forward_pre_hook(enter))
                    hooks.enter_context(module.register_forward_hook(leave, with_kwargs=True))
            last = meter()
            yield

    def _time_dense(self, layer: Any, input: Tensor, output: Tensor) -> float:
        """Layers of one shape share a timing, since rebuilding a weight takes longer than using it."""
        input = torch.cat(input.unbind()) if input.is_nested else input
        function: Any = nn.functional.linear
        settings: tuple[Any, ...] = ()
        if isinstance(layer, ApproxConv):
            function = nn.functional.conv1d if isinstance(layer, nn.Conv1d) else nn.functional.conv2d
            settings = layer.stride, layer.padding, layer.dilation
        key = layer.weight.shape, input.shape, input.stride(), input.dtype, settings
        if key not in self._dense_seconds:
            call = functools.partial(function, input, layer.dense_weight().to(input.dtype), None, *settings)
            self._dense_seconds[key] = min(_seconds(call), _seconds(call))
        return self._dense_seconds[key]


def _dense_arithmetic(layer: Any, input: Tensor, output: Tensor) -> float:
    return output.numel() * layer.in_features


def _seconds(call: Callable[[], object]) -> float:
    start = now()
    call()
    return now() - start
