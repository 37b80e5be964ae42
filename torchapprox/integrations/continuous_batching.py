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

import psutil

from torchapprox.blocks.paging import angles_follow_length
from torchapprox.patching.structure import holds_replacements

_STEP_TOKENS = 512  # enough for the products' full speed
_OPEN_ENDED_TOKENS = 32768  # the cache's size when the requests are not known, as in a server
_MEMORY_SHARE = 0.25
_HEADROOM = 1.2  # the scheduler admits no request once 85% of the cache is in use

_knows_all_requests = ContextVar("torchapprox_knows_all_requests", default=False)


def generate_batch(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    """Notes that the manager will serve only this call's requests, unless it is kept for later ones."""
    given = inspect.signature(original).bind(model, *args, **kwargs).arguments
    token = _knows_all_requests.set(not given.get("persistent_manager"))
    try:
        return original(model, *args, **kwargs)
    finally:
        _knows_all_requests.reset(token)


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


def _for_a_cpu(settings: Any, model: Any, hints: Any) -> Any:
    settings, config = copy.copy(settings), model.config.get_text_config()
    settings.auto_switch_to_flash = False
    # Where the angles follow the length, a prompt that is split gets other ones than it would whole.
    if settings.max_batch_tokens is None and not angles_follow_length(config):
        settings.max_batch_tokens = max(_STEP_TOKENS, settings.max_requests_per_batch or 0)
    if (settings.num_blocks, settings.num_sectors, settings.max_memory_percent) == (None, None, None):
        settings.num_blocks = _page_count(settings, config, model.dtype.itemsize, hints)
    return settings


def _page_count(settings: Any, config: Any, value_bytes: int, hints: Any) -> int | None:
    """The pages of each layer. None leaves it to transformers, which then takes most of the memory."""
    page = settings.page_size
    if _knows_all_requests.get() and hints.max_generated_length:
        longest = math.ceil((hints.max_prompt_length + hints.max_generated_length) / page)
        wanted = math.ceil(hints.num_requests * longest * _HEADROOM)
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
    fitting = int(psutil.virtual_memory().total * _MEMORY_SHARE) // (
        page * (values + mask_rows) * value_bytes
    )
    return min(wanted, fitting) if longest <= fitting else None
