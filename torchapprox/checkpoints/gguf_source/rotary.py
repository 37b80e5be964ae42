"""A GGUF file's rotary embedding, as transformers' `rope_parameters`."""

import math
from typing import Any

import torch

from torchapprox.checkpoints.gguf_source.header import Header

DEFAULT_BASE = 10000.0  # llama.cpp's, for every architecture
_LLAMA3_BANDS = {"low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": 8192}


def rope_parameters(header: Header, head_size: int, may_be_partial: bool = False) -> dict[str, Any]:
    base = header.take("rope.freq_base", DEFAULT_BASE)
    if not may_be_partial:
        header.expect("rope.dimension_count", head_size)
    width = header.take("rope.dimension_count", head_size)
    parameters = {"rope_theta": float(base), **_scaling(header, base, width)}
    if may_be_partial:
        share = width / head_size
        # transformers rounds the product down.
        rounds_down = int(head_size * share) < width
        parameters["partial_rotary_factor"] = math.nextafter(share, 1) if rounds_down else share
    return parameters


def _scaling(header: Header, base: float, width: int) -> dict[str, Any]:
    header.ignore("rope.scaling.finetuned")
    header.expect("rope.scaling.type", "linear", "none", "yarn", "longrope")
    kind = header.take("rope.scaling.type", "linear")
    factor = float(header.take("rope.scaling.factor", header.take("rope.scale_linear", 0)) or 1)
    factor = 1.0 if kind == "none" else factor
    gain = header.take("rope.scaling.attn_factor", 1.0)  # of the sines and cosines
    context = header.take("context_length")
    original = header.take("rope.scaling.original_context_length", 0) or context
    if kind == "yarn":
        return _yarn(header, factor, gain, original)

    short = _divisors(header, "rope_factors_short.weight", width, factor)
    long = _divisors(header, "rope_factors_long.weight", width, factor)
    if (short is None) != (long is None):
        header.refuse("rope_factors_long.weight" if short is None else "rope_factors_short.weight")
    if short is None:
        short = long = _divisors(header, "rope_freqs.weight", width, factor) or [factor] * (width // 2)
    if short == long and gain == 1 and (named := _named_scaling(short, base)):
        return named
    # This kind can state any divisors.
    return {
        "rope_type": "longrope",
        "short_factor": short,
        "long_factor": long,
        "factor": context / original,
        "attention_factor": gain,
        "original_max_position_embeddings": original,
    }


def _yarn(header: Header, factor: float, gain: float, original: int) -> dict[str, Any]:
    header.expect("rope.scaling.yarn_ext_factor", 1.0)
    usual_gain = 1 + 0.1 * math.log(max(factor, 1))
    return {
        "rope_type": "yarn",
        "factor": factor,
        "original_max_position_embeddings": original,
        "attention_factor": gain * header.take("rope.scaling.yarn_attn_factor", usual_gain),
        "beta_fast": header.take("rope.scaling.yarn_beta_fast", 32.0),
        "beta_slow": header.take("rope.scaling.yarn_beta_slow", 1.0),
    }


def _divisors(header: Header, tensor: str, width: int, factor: float) -> list[float] | None:
    if (divisors := header.take_any(tensor, None)) is None:
        return None
    if len(divisors) != width // 2 or not all(divisor > 0 for divisor in divisors):
        raise ValueError(f"its tensor {tensor} does not hold {width // 2} positive numbers")
    return [divisor * factor for divisor in divisors]


def _named_scaling(divisors: Any, base: float) -> dict[str, Any] | None:
    """The kind of scaling that the original model's config had, where the divisors tell it."""
    factor, count = max(divisors), len(divisors)
    if min(divisors) == factor:
        return {"rope_type": "default"} if factor == 1 else {"rope_type": "linear", "factor": factor}
    turning = divisors.count(1.0)
    if all(divisor > 1e20 for divisor in divisors[turning:]):  # Gemma 4 stops the other frequencies
        return {"rope_type": "proportional", "partial_rotary_factor": turning / count}
    low, high, context = _LLAMA3_BANDS.values()
    turns = context * base ** -(torch.arange(count) / count) / (2 * math.pi)
    kept = ((turns - low) / (high - low)).clamp(0, 1)
    if torch.allclose(1 / (kept + (1 - kept) / factor), torch.tensor(divisors), rtol=1e-4):
        return {"rope_type": "llama3", "factor": factor, **_LLAMA3_BANDS}
    return None
