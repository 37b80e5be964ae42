"""Language models whose feed-forward layers are a mixture of experts."""

from dataclasses import replace
from typing import Any

from torchapprox.blocks.families import decoders
from torchapprox.blocks.families.decoders import HEAD_NORMS, LLAMA_ATTENTION, LLAMA_FEED_FORWARD
from torchapprox.blocks.families.tables import Block, ByModule, Decoder, Experts, Family

_EXPERTS = Experts(
    norm="post_attention_layernorm",
    router="mlp.gate",
    experts="mlp.experts",
    renormalises="mlp.gate.norm_topk_prob",
)


def _mixture(name: str, model: Decoder, experts: Experts, **attention: Any) -> Family:
    """Some of a Qwen's blocks may have a plain feed-forward sublayer."""
    own = replace(LLAMA_ATTENTION, **attention)
    sparse, plain = Block((own, experts)), Block((own, LLAMA_FEED_FORWARD))
    return decoders.with_heads(name, replace(model, output="MoeModelOutputWithPast")) | {
        f"{name}DecoderLayer": ByModule(
            Block, lambda block: plain if hasattr(getattr(block, "mlp", None), "up_proj") else sparse
        )
    }


_SHARED = replace(
    LLAMA_FEED_FORWARD,
    norm=None,
    inputs=("mlp.shared_expert.gate_proj", "mlp.shared_expert.up_proj"),
    activation="mlp.shared_expert.act_fn",
    output="mlp.shared_expert.down_proj",
)
# A softmax over the chosen logits is a softmax over all of them, renormalised.
_GRANITE = replace(
    _EXPERTS,
    router="block_sparse_moe.router",
    experts="block_sparse_moe.experts",
    renormalises=True,
    branch_scale="residual_multiplier",
)

FAMILIES: dict[str, Family] = {
    "mixtral": _mixture("Mixtral", decoders.WITH_ONE_WINDOW, replace(_EXPERTS, renormalises=True)),
    "qwen2_moe": _mixture(
        "Qwen2Moe",
        decoders.WITH_LAYER_TYPES,
        replace(_EXPERTS, shared=_SHARED, shared_gate="mlp.shared_expert_gate"),
    ),
    "qwen3_moe": _mixture("Qwen3Moe", decoders.WITH_ONE_WINDOW, _EXPERTS, head_norms=HEAD_NORMS),
    "olmoe": _mixture(
        "Olmoe",
        decoders.LLAMA,
        _EXPERTS,
        head_norms=HEAD_NORMS,
        norms_span_heads=True,
        unset=("self_attn.config.clip_qkv",),
    ),
    "granitemoe": _mixture("GraniteMoe", decoders.GRANITE, _GRANITE, branch_scale="residual_multiplier"),
}
