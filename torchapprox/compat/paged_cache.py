"""The undocumented names of transformers' continuous batching that native blocks read.

Where one is missing, the blocks run on their modules.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

try:
    from transformers.generation.continuous_batching import PagedAttentionCache, cache_allocators

    CACHE: Any = PagedAttentionCache
    ALLOCATORS: tuple[Any, ...] = (
        cache_allocators.FullAttentionCacheAllocator,
        cache_allocators.SlidingAttentionCacheAllocator,
    )
except (ImportError, AttributeError):
    CACHE, ALLOCATORS = None, ()

# What a step passes to the model and on to each block, beside the ids, positions, mask and cache.
STEP_ARGUMENTS = (
    *("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k"),
    *("read_index", "write_index", "logits_indices", "logits_processor_args"),
)
COMPILER_GUARD = "torch._dynamo.eval_frame"  # defines the decorator on the cache's `update`


class Layout(NamedTuple):
    """The arguments of `PackedRequests`."""

    token_starts: Any
    key_starts: Any
    read_places: Any
    write_places: Any
    window: int
    unwritten: int | None
    positions: Any


def allocator_of(cache: Any, layer: Any) -> Any:
    """It serves all the layers of one type. This and the functions below raise if a name has gone."""
    return cache.layer_to_allocator[layer]


def layout(allocator: Any, step: dict[str, Any]) -> Layout:
    slides = type(allocator) is ALLOCATORS[1]
    return Layout(
        step["cu_seq_lens_q"],
        step["cu_seq_lens_k"][allocator.layer_type],
        step["read_index"][allocator.index],
        step["write_index"][allocator.index],
        allocator.sliding_window if slides else 0,
        allocator.sentinel_index if slides else None,
        step["position_ids"],
    )


def store_as(arguments: dict[str, Any], dtype: Any, row_size: Callable[[int], int]) -> None:
    """Edits the arguments that a paged cache is made with, so that it has other rows than the model's."""
    arguments["cached_tensor_meta"] = {
        layer: [((*shape[:-1], row_size(shape[-1])), dtype, device) for shape, _, device in tensors]
        for layer, tensors in arguments["cached_tensor_meta"].items()
    }
    arguments["dtype"] = dtype


def keys_and_values(allocator: Any, layer: int) -> tuple[Any, Any]:
    """Each is (rows, key heads, head size)."""
    keys, values = allocator._kv_token_views[layer]
    return keys, values
