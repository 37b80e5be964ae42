"""`ApproxCache`, and how a model with `cache_bits=8` comes to have one."""

from typing import Any

import torch
from transformers import DynamicCache, EncoderDecoderCache
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

from torchapprox.blocks.run import callers
from torchapprox.blocks.run.cache_layers import RoundedLayer, RoundedSlidingLayer

_ROUNDED: dict[type, type] = {DynamicLayer: RoundedLayer, DynamicSlidingWindowLayer: RoundedSlidingLayer}


class ApproxCache(DynamicCache):
    """A `DynamicCache` for `model` that keeps keys and values in 8 bits, on the CPU.

    Native blocks attend over it in integers. Any other block reads what its rows stand for. For an
    encoder-decoder model, `ApproxCache(model)` is an `EncoderDecoderCache` of two.
    """

    def __new__(cls, model: Any = None) -> Any:
        if not getattr(getattr(model, "config", None), "is_encoder_decoder", False):
            return super().__new__(cls)
        pair = EncoderDecoderCache(DynamicCache(config=model.config), DynamicCache(config=model.config))
        _round(pair)
        return pair

    def __init__(self, model: Any) -> None:
        if not hasattr(getattr(model, "config", None), "get_text_config"):
            raise TypeError(f"ApproxCache takes a transformers model, not a {type(model).__name__}")
        super().__init__(config=model.config)
        _round(self)


def _round(cache: Any) -> None:
    """Makes an empty dynamic cache an `ApproxCache`, where it lies. Layers of other kinds stay."""
    if type(cache) is EncoderDecoderCache:
        _round(cache.self_attention_cache)
        _round(cache.cross_attention_cache)
    elif type(cache) in (DynamicCache, ApproxCache) and not (cache.offloading or cache.get_seq_length()):
        layer: Any
        for layer in cache.layers:
            layer.__class__ = _ROUNDED.get(type(layer), type(layer))
        if cache.layer_class_to_replicate is DynamicLayer:
            cache.layer_class_to_replicate = RoundedLayer
        cache.__class__ = ApproxCache


def round_own_cache(decoder: Any, given: dict[str, Any]) -> None:
    """Edits a call's named arguments, so that a cache that the caller has not made has 8 bits.

    Training keeps the stock cache, as does the timing of words, which needs attention's weights.
    """
    if torch.is_grad_enabled() or callers.aligning.get() or decoder.device.type != "cpu":
        return
    cache, generation = given.get("cache", given.get("past_key_values")), callers.generation.get()
    if cache is None and given.get("use_cache", decoder.config.use_cache):
        cache = DynamicCache(config=decoder.config)
        if "encoder_hidden_states" in given:
            cache = EncoderDecoderCache(cache, DynamicCache(config=decoder.config))
        _round(given.setdefault("cache", cache))
    elif generation and generation.makes_cache and type(cache) is not ApproxCache:
        _round(cache)
