from transformers.models.vit.modeling_vit import ViTLayer

from torchapprox.blocks.family import Family
from torchapprox.blocks.native_block import NativeBlock

VIT = Family(
    attention_norm="layernorm_before",
    attention_in=("attention.q_proj", "attention.k_proj", "attention.v_proj"),
    attention_out="attention.o_proj",
    feed_forward_norm="layernorm_after",
    feed_forward_in=("mlp.fc1",),
    activation="mlp.activation_fn",
    feed_forward_out="mlp.fc2",
    head_size="attention.head_dim",
    scale="attention.scaling",
)


class NativeViTLayer(NativeBlock, ViTLayer, family=VIT):
    pass
