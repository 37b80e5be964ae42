"""torch's own `nn.TransformerEncoderLayer` and `nn.TransformerDecoderLayer`."""

from torchapprox.blocks.families.tables import Block, CrossAttention, Family, FeedForward, SelfAttention
from torchapprox.nn.attention import INPUT_LAYERS


def _attention(kind: type[SelfAttention], name: str, norm: str) -> SelfAttention:
    return kind(
        norm=norm,
        norm_first="norm_first",
        inputs=tuple(f"{name}.{layer}" for layer in INPUT_LAYERS),
        output=f"{name}.out_proj",
        head_size=f"{name}.head_dim",
        is_eager=True,
        is_torch=True,
    )


def _block(*attention: SelfAttention) -> Block:
    feed_forward = FeedForward(
        norm=f"norm{len(attention) + 1}",
        norm_first="norm_first",
        inputs=("linear1",),
        activation="activation",
        output="linear2",
    )
    return Block((*attention, feed_forward))


_OWN = _attention(SelfAttention, "self_attn", "norm1")

FAMILY: Family = {
    "TransformerEncoderLayer": _block(_OWN),
    "TransformerDecoderLayer": _block(_OWN, _attention(CrossAttention, "multihead_attn", "norm2")),
}
