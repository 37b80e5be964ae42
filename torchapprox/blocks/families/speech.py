"""Encoders of waveforms. Their inputs are long, so they run block by block."""

from dataclasses import replace

from torchapprox.blocks.families.tables import Block, Family, FeedForward, SelfAttention

_ATTENTION = SelfAttention(
    norm="layer_norm",
    inputs=("attention.q_proj", "attention.k_proj", "attention.v_proj"),
    output="attention.out_proj",
    head_size="attention.head_dim",
    scale="attention.scaling",
)
_FEED_FORWARD = FeedForward(
    norm="final_layer_norm",
    inputs=("feed_forward.intermediate_dense",),
    activation="feed_forward.intermediate_act_fn",
    output="feed_forward.output_dense",
)
_NORM_FIRST = Block((_ATTENTION, _FEED_FORWARD))
_NORM_AFTER = Block(tuple(replace(each, norm_first=False) for each in _NORM_FIRST.sublayers))

FAMILIES: dict[str, Family] = {
    name.lower(): {f"{name}EncoderLayer": _NORM_AFTER, f"{name}EncoderLayerStableLayerNorm": _NORM_FIRST}
    for name in ("Wav2Vec2", "Hubert")
}
