from transformers.models.opt.modeling_opt import OPTDecoderLayer

from torchapprox.blocks.family import Family
from torchapprox.blocks.native_block import NativeBlock

OPT = Family(
    attention_norm="self_attn_layer_norm",
    attention_in=("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    attention_out="self_attn.out_proj",
    feed_forward_norm="final_layer_norm",
    feed_forward_in=("fc1",),
    activation="activation_fn",
    feed_forward_out="fc2",
    norm_first="do_layer_norm_before",
    head_size="self_attn.head_dim",
    scale="self_attn.scaling",
    cache_index="self_attn.layer_idx",
)


class NativeOPTDecoderLayer(NativeBlock, OPTDecoderLayer, family=OPT):
    pass
