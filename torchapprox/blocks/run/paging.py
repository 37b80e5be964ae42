"""Reads one step of transformers' continuous batching: which tokens are whose, and where their keys lie.

Native attention takes each request by itself. So, like flash attention, it goes by the requests' lengths and
never reads the mask over the whole batch.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchapprox.blocks.guards.stock_code import code_of
from torchapprox.compat import paged_cache
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.pages import PackedRequests
from torchapprox.ops.transformer.room import Room
from torchapprox.ops.transformer.sublayer import Sublayer


def check_code() -> None:
    """Raises `Unsupported` unless the paged cache is the one that native code stands in for."""
    if paged_cache.CACHE is None:
        raise Unsupported("this transformers has another paged cache")
    if name := code_of(
        *((kind, "update") for kind in (paged_cache.CACHE, *paged_cache.ALLOCATORS))
    ).replaced():
        raise Unsupported(f"{name} has been replaced")


class PagedStep:
    """Stands for the paged cache during one native call."""

    def __init__(self, cache: Any, arguments: dict[str, Any], mask: Any) -> None:
        self.cache, self._arguments, self._mask = cache, arguments, mask
        self._requests: dict[Any, PackedRequests] = {}

    def room(self, layer: Any, attention: Sublayer, hidden: Tensor) -> tuple[PackedRequests, Room]:
        """Raises `Unsupported`."""
        try:
            allocator = paged_cache.allocator_of(self.cache, layer)
            requests = self._requests_of(allocator)
            return requests, requests.room(*paged_cache.keys_and_values(allocator, layer), attention, hidden)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise Unsupported(f"the paged cache or its step has another form ({error!r})") from error

    def _requests_of(self, allocator: Any) -> PackedRequests:
        if allocator not in self._requests:
            if type(allocator) not in paged_cache.ALLOCATORS or "update" in vars(allocator):
                raise Unsupported("a part of the paged cache is not a plain one")
            requests = PackedRequests(*paged_cache.layout(allocator, self._arguments))
            mask = self._mask[allocator.layer_type] if type(self._mask) is dict else self._mask
            if mask.shape != (1, 1, requests.keys, requests.all_keys):
                raise Unsupported("the mask does not fit the requests")
            self._requests[allocator] = requests
        return self._requests[allocator]

    def by_request(self, rotary: Callable[..., Any]) -> Callable[..., Any]:
        """A rotary module that is called for each request, so that none sets another's frequencies.

        A dynamic one keeps the frequencies of the longest call that it has seen, until it sees a short one.
        """

        def alone(hidden: Tensor, positions: Tensor, *layer_type: str) -> Any:
            rotary(hidden[:, :1], torch.zeros_like(positions[:, :1]), *layer_type)
            return rotary(hidden, positions, *layer_type)

        def angles(hidden: Tensor, positions: Tensor, *layer_type: str) -> tuple[Tensor, ...]:
            starts = pairwise(self._arguments["cu_seq_lens_q"].tolist())
            parts = [alone(hidden[:, a:b], positions[:, a:b], *layer_type) for a, b in starts if a < b]
            return tuple(torch.cat(each, 1) for each in zip(*parts, strict=True))

        return angles


def gather_step(given: dict[str, Any]) -> None:
    """If a call has a paged cache, puts a `PagedStep` in its place, and takes out the step's arguments."""
    cache = given.get("cache")
    if cache is None or type(cache) is not paged_cache.CACHE:
        return
    check_code()
    if "update" in vars(cache) or given.pop("is_causal", False):
        raise Unsupported("the paged cache is not used in the plain way")
    arguments = {name: given.pop(name, None) for name in paged_cache.STEP_ARGUMENTS}
    arguments["position_ids"] = given.get("position_ids")
    if type(arguments["cu_seq_lens_q"]) is not Tensor:
        raise Unsupported("it was given a paged cache, but no requests")
    given["cache"] = PagedStep(cache, arguments, given.pop("attention_mask", None))


def angles_follow_length(config: Any) -> bool:
    """Whether the rotary frequencies depend on the largest position of a call, as Phi-3's long ones do."""
    settings = getattr(config, "rope_parameters", None) or {}
    groups = (settings, *(each for each in settings.values() if isinstance(each, dict)))
    return any("dynamic" in (kind := str(each.get("rope_type"))) or kind == "longrope" for each in groups)
