"""The descriptions that several families share."""

from torchapprox.blocks.family import Family

LLAMA = Family(
    attention_norm="input_layernorm",
    attention_in=("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    attention_out="self_attn.o_proj",
    feed_forward_norm="post_attention_layernorm",
    feed_forward_in=("mlp.gate_proj", "mlp.up_proj"),
    activation="mlp.act_fn",
    feed_forward_out="mlp.down_proj",
    head_size="self_attn.head_dim",
    scale="self_attn.scaling",
    cache_index="self_attn.layer_idx",
)

BERT = Family(
    attention_in=("attention.self.query", "attention.self.key", "attention.self.value"),
    attention_out="attention.output.dense",
    attention_norm="attention.output.LayerNorm",
    feed_forward_in=("intermediate.dense",),
    activation="intermediate.intermediate_act_fn",
    feed_forward_out="output.dense",
    feed_forward_norm="output.LayerNorm",
    norm_first=False,
    head_size="attention.self.attention_head_size",
    scale="attention.self.scaling",
    cache_index="attention.self.layer_idx",
)
