"""Encoders of images, and the text towers beside them. Their inputs are long, so most run block by block."""

from dataclasses import replace
from typing import Any

from torchapprox.blocks.families.tables import Block, ByModule, Encoder, Family, FeedForward, SelfAttention

_VIT_ATTENTION = SelfAttention(
    norm="layernorm_before",
    inputs=("attention.q_proj", "attention.k_proj", "attention.v_proj"),
    output="attention.o_proj",
    head_size="attention.head_dim",
    scale="attention.scaling",
)
_VIT_FEED_FORWARD = FeedForward(
    norm="layernorm_after", inputs=("mlp.fc1",), activation="mlp.activation_fn", output="mlp.fc2"
)
_CLIP_ATTENTION = SelfAttention(
    norm="layer_norm1",
    inputs=("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    output="self_attn.out_proj",
    head_size="self_attn.head_dim",
    scale="self_attn.scale",
)
_CLIP_BLOCK = Block((_CLIP_ATTENTION, replace(_VIT_FEED_FORWARD, norm="layer_norm2")))


def _dinov2_block(block: Any) -> Block:
    """The largest DINOv2 has a gate."""
    feed_forward = replace(_VIT_FEED_FORWARD, norm="norm2", branch_norm="layer_scale2")
    if hasattr(block.mlp, "gate_proj"):
        gated = ("mlp.gate_proj", "mlp.up_proj")
        feed_forward = replace(feed_forward, inputs=gated, activation="mlp.act_fn", output="mlp.down_proj")
    attention = replace(_VIT_ATTENTION, norm="norm1", branch_norm="layer_scale1")
    return Block((attention, feed_forward), rms_kind="scale_only", dropouts=("drop_path",))


FAMILIES: dict[str, Family] = {
    "vit": {
        "ViTLayer": Block((_VIT_ATTENTION, _VIT_FEED_FORWARD)),
        "ViTModel": Encoder(
            embedded=("pixel_values", "bool_masked_pos", "interpolate_pos_encoding"),
            blocks="layers",
            finish=("layernorm",),
        ),
    },
    "clip": {"CLIPEncoderLayer": _CLIP_BLOCK},
    "siglip": {"SiglipEncoderLayer": _CLIP_BLOCK},
    "dinov2": {"Dinov2Layer": ByModule(Block, _dinov2_block)},
}
