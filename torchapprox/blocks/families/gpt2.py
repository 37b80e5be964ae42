from transformers.models.gpt2.modeling_gpt2 import GPT2MLP, GPT2Block

from torchapprox.blocks.families.feed_forward import ActivatedInEpilogue
from torchapprox.blocks.family import Family
from torchapprox.blocks.native_block import NativeBlock

GPT2 = Family(
    attention_norm="ln_1",
    attention_in=("attn.c_attn",),
    attention_out="attn.c_proj",
    feed_forward_norm="ln_2",
    feed_forward_in=("mlp.c_fc",),
    activation="mlp.act",
    feed_forward_out="mlp.c_proj",
    head_size="attn.head_dim",
    scale="attn.scaling",
    cache_index="attn.layer_idx",
)


class NativeGPT2Block(NativeBlock, GPT2Block, family=GPT2):
    pass


class FusedGPT2MLP(ActivatedInEpilogue, GPT2MLP):
    pass
