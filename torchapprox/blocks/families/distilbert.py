from transformers.models.distilbert.modeling_distilbert import TransformerBlock

from torchapprox.blocks.family import Family
from torchapprox.blocks.native_block import NativeBlock

DISTILBERT = Family(
    attention_in=("attention.q_lin", "attention.k_lin", "attention.v_lin"),
    attention_out="attention.out_lin",
    attention_norm="sa_layer_norm",
    feed_forward_in=("ffn.lin1",),
    activation="ffn.activation",
    feed_forward_out="ffn.lin2",
    feed_forward_norm="output_layer_norm",
    norm_first=False,
    head_size="attention.attention_head_size",
    scale="attention.scaling",
)


class NativeTransformerBlock(NativeBlock, TransformerBlock, family=DISTILBERT):
    pass
