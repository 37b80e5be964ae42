"""Language models that mix tokens in ways that have no native form. The rest of each block runs natively."""

from dataclasses import replace
from typing import Any

from torchapprox.blocks.families.decoders import LLAMA_ATTENTION, LLAMA_FEED_FORWARD
from torchapprox.blocks.families.tables import Block, ByModule, Family, FeedForward, Mixer

_NOT_FOR_RECURRENCE = ("position_embeddings", "position_ids")


def _qwen3_5_block(block: Any) -> Block:
    """Its full attention has an output gate, so it is a mixer too."""
    mixer = Mixer(norm="input_layernorm", module="self_attn", returns_weights=True)
    if hasattr(block, "linear_attn"):
        mixer = Mixer(norm="input_layernorm", module="linear_attn", skipped=_NOT_FOR_RECURRENCE)
    return Block((LLAMA_FEED_FORWARD,), mixer, rms_kind="rms_plus_one")


def _lfm2_block(block: Any) -> Block:
    feed_forward = FeedForward(
        norm="ffn_norm",
        inputs=("feed_forward.w1", "feed_forward.w3"),
        activation="silu",
        output="feed_forward.w2",
    )
    if hasattr(block, "conv"):
        return Block((feed_forward,), Mixer(norm="operator_norm", module="conv", skipped=_NOT_FOR_RECURRENCE))
    norms = "self_attn.q_layernorm", "self_attn.k_layernorm"
    attention = replace(LLAMA_ATTENTION, norm="operator_norm", output="self_attn.out_proj", head_norms=norms)
    return Block((attention, feed_forward))


FAMILIES: dict[str, Family] = {
    "qwen3_5": {"Qwen3_5DecoderLayer": ByModule(Block, _qwen3_5_block)},
    "lfm2": {"Lfm2DecoderLayer": ByModule(Block, _lfm2_block)},
}
