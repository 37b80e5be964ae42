"""Times one replaced layer against the dense one, since some processors have matrix hardware for that.

The result goes into the report, and a loss warns. It never changes what is replaced, and a checkpoint
does not keep it, because it holds only for this machine.
"""

import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

from torchapprox.nn import ApproxLinear
from torchapprox.ops.runtime import native

PROMPT_ROWS = 128
_ROUNDS = 4
_LONG_CALL = 0.25  # seconds; set-up cannot explain such a time, so one round is enough
_LOSS = 0.8  # a smaller ratio is beyond the noise of so short a timing
_SMALLEST_JUDGED = 1 << 19  # weights; in a smaller layer, Python's share hides what a native block would gain
_SPEED = "_torchapprox_speed"

# A thread's own time stands still while other processes have its core. But Windows counts it in steps of
# 16 ms, and on macOS the dense product may run on the system's threads.
clock = time.thread_time if sys.platform == "linux" else time.perf_counter


@dataclass(frozen=True)
class Speed:
    """The dense layer's time over its replacement's, for a prompt and for one token."""

    layer: str
    dtype: str
    prompt: float
    token: float

    def __str__(self) -> str:
        return (
            f"{self.layer} ran at {self.prompt:.2f}x the dense {self.dtype} layer's speed "
            f"on {PROMPT_ROWS} rows, and at {self.token:.2f}x on one"
        )


def speed_of(model: nn.Module) -> Speed | None:
    return next(filter(None, (vars(module).get(_SPEED) for module in model.modules())), None)


def check_speed(model: nn.Module) -> str | None:
    """Times a typical layer of a patched model, and keeps the result. Returns a warning if the layer lost."""
    layers = {
        name: layer
        for name, layer in model.named_modules()
        if isinstance(layer, ApproxLinear) and layer.header.is_cpu
        if (layer.config.basis, layer.config.residue) == ("calibrated", "int8")
    }
    if not layers:
        return None
    size, name = sorted((each.in_features * each.out_features, name) for name, each in layers.items())[
        (len(layers) - 1) * 2 // 3
    ]
    vars(model)[_SPEED] = speed = _on_one_thread(partial(_measure, name, layers[name]))
    remedy = "torchapprox.unpatch(model) gives dense layers back"
    if not has_native_kernel():
        return f"this model has no native kernel to run on, so it decodes slowly: {speed}. {remedy}"
    if min(speed.prompt, speed.token) < _LOSS and size >= _SMALLEST_JUDGED:
        return f"the patch may slow this model here: {speed}. Time it with `torchapprox bench`; {remedy}"
    return None


def has_native_kernel() -> bool:
    return native.kernel_name() != native.REFERENCE


def _on_one_thread(job: Callable[[], Speed]) -> Speed:
    """On a busy machine threads spin while they wait for each other, which every clock counts as work."""
    if (threads := torch.get_num_threads()) == 1:
        return job()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(torch.get_num_threads).result()  # a thread's first use of torch resets its number
        pool.submit(torch.set_num_threads, 1).result()
        torch.set_num_threads(threads)  # that also set the number which new threads start with
        return pool.submit(copy_context().run, job).result()


def _measure(name: str, layer: ApproxLinear) -> Speed:
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        weight = layer.dense_weight()
        rows = torch.randn(PROMPT_ROWS, layer.in_features, generator=generator, device="cpu").to(weight.dtype)
        prompt, token = (
            _ratio(partial(nn.functional.linear, some, weight), partial(layer.plain_forward, some))
            for some in (rows, rows[:1])
        )
    return Speed(name, str(weight.dtype).removeprefix("torch."), prompt, token)


def _ratio(dense: Callable[[], object], ours: Callable[[], object]) -> float:
    """Of the best times, which a first call's set-up disturbs least."""
    best = [math.inf, math.inf]
    for _ in range(_ROUNDS):
        for index, call in enumerate((dense, ours)):
            start = clock()
            call()
            best[index] = min(best[index], max(clock() - start, 1e-9))
        if max(best) > _LONG_CALL:
            break
    return best[0] / best[1]
