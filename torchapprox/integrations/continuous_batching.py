"""Wrappers of transformers' continuous batching, which give a patched model defaults that suit a CPU.

transformers' own suit a GPU: they fill 60% of the memory with a cache and a mask, and take 8,192 tokens in a
step, during which no other request gets a token. A setting that the caller gives is never changed.
"""

import copy
import inspect
import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import psutil
import torch
from torch.overrides import TorchFunctionMode

from torchapprox.blocks.plan.plan import ROUNDS_HEADS
from torchapprox.blocks.run.paging import angles_follow_length
from torchapprox.compat import paged_cache
from torchapprox.ops.transformer import rounded
from torchapprox.patching.structure import holds_replacements
from torchapprox.resources import available_memory, total_memory

_STEP_TOKENS = 512  # enough for the products' full speed
_OPEN_ENDED_TOKENS = 32768  # the cache's size when the requests are not known, as in a server
_MEMORY_SHARE = 0.25
_STOCK_MEMORY_SHARE = 0.6  # transformers' own, which it takes of the host's memory
_ALIGNMENT = 64
_HEADROOM = 1.2  # the scheduler admits no request once 85% of the cache is in use
_MARK = "_torchapprox_cpu"  # on the settings of a patched model's manager: whether its cache has 8 bits

# During `generate_batch`, its prompts, unless its manager is kept for later ones.
_all_prompts: ContextVar[Any] = ContextVar("torchapprox_all_prompts", default=None)


def generate_batch(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    given = inspect.signature(original).bind(model, *args, **kwargs).arguments
    token = _all_prompts.set(None if given.get("persistent_manager") else given.get("inputs"))
    try:
        return original(model, *args, **kwargs)
    finally:
        _all_prompts.reset(token)


def init_manager(original: Callable, manager: Any, *args: Any, **kwargs: Any) -> None:
    call = inspect.signature(original).bind(manager, *args, **kwargs)
    given = call.arguments
    model, settings = given.get("model"), given.get("continuous_batching_config")
    if (
        model is not None
        and settings is not None
        and model.device.type == "cpu"
        and holds_replacements(model)
    ):
        given["continuous_batching_config"] = _for_a_cpu(settings, model, given.get("workload_hints"))
    original(*call.args, **call.kwargs)


def init_cache(original: Callable, cache: Any, *args: Any, **kwargs: Any) -> None:
    marks = [getattr(each, _MARK) for each in (*args, *kwargs.values()) if hasattr(each, _MARK)]
    if not marks:
        return original(cache, *args, **kwargs)
    call = inspect.signature(original).bind(cache, *args, **kwargs)
    if any(marks):
        paged_cache.store_as(call.arguments, torch.int8, lambda size: rounded.stored_size(size, torch.int8))
    with _UntouchedZeros():
        return original(*call.args, **call.kwargs)


def update_cache(
    original: Callable, cache: Any, key_states: Any, value_states: Any, *args: Any, **kwargs: Any
) -> Any:
    """Lets a block that runs on its modules use a paged cache of 8 bits."""
    if cache.dtype is not torch.int8:
        return original(cache, key_states, value_states, *args, **kwargs)
    stored = original(
        cache, rounded.rounded(key_states, "key"), rounded.rounded(value_states, "value"), *args, **kwargs
    )
    return tuple(rounded.restored(each, key_states.shape[-1], key_states.dtype) for each in stored)


class _UntouchedZeros(TorchFunctionMode):
    """torch writes its zeros. numpy's take no memory until they are used, and then lie on huge pages."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        plain_bytes = {"dtype": torch.uint8, "device": torch.device("cpu")}
        if func is torch.zeros and kwargs == plain_bytes and list(map(type, args)) == [int]:
            padded = np.zeros(args[0] + _ALIGNMENT, np.uint8)
            return torch.from_numpy(padded[-padded.ctypes.data % _ALIGNMENT :][: args[0]])
        return func(*args, **(kwargs or {}))


def _for_a_cpu(settings: Any, model: Any, hints: Any) -> Any:
    settings, config = copy.copy(settings), model.config.get_text_config()
    settings.auto_switch_to_flash = False
    setattr(settings, _MARK, any(ROUNDS_HEADS in vars(module) for module in model.modules()))
    # Where the angles follow the length, a prompt that is split gets other ones than it would whole.
    if settings.max_batch_tokens is None and not angles_follow_length(config):
        settings.max_batch_tokens = max(_STEP_TOKENS, settings.max_requests_per_batch or 0)
    if (settings.num_blocks, settings.num_sectors, settings.max_memory_percent) == (None, None, None):
        settings.num_blocks = _page_count(settings, config, model.dtype.itemsize, hints)
        if settings.num_blocks is None and total_memory() < (host := psutil.virtual_memory().total):
            settings.max_memory_percent = _STOCK_MEMORY_SHARE * available_memory() / host
    return settings


def _page_count(settings: Any, config: Any, value_bytes: int, hints: Any) -> int | None:
    """The pages of each layer. None leaves it to transformers, which then takes most of the memory."""
    page = settings.page_size
    if (prompts := _all_prompts.get()) and hints and hints.max_generated_length:
        each = [math.ceil((len(prompt) + hints.max_generated_length) / page) for prompt in prompts]
        longest, wanted = max(each), math.ceil(sum(each) * hints.num_requests / len(prompts) * _HEADROOM)
    else:
        context = getattr(config, "max_position_embeddings", None) or _OPEN_ENDED_TOKENS
        longest = math.ceil(max(context, hints.max_prompt_length + 1 if hints else 0) / page)
        wanted = max(longest, math.ceil(_OPEN_ENDED_TOKENS / page))
    try:
        heads = config.num_attention_heads
        size = getattr(config, "head_dim", None) or config.hidden_size // heads
        values = 2 * config.num_hidden_layers * (getattr(config, "num_key_value_heads", None) or heads) * size
    except (AttributeError, TypeError):
        return None
    mask_rows = settings.max_batch_tokens or 8192
    fitting = int(total_memory() * _MEMORY_SHARE) // (page * (values + mask_rows) * value_bytes)
    return min(wanted, fitting) if longest <= fitting else None
