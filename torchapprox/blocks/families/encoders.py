"""Encoders of text and of images."""

from torchapprox.blocks.family import Attention, Block, Encoder, Family, FeedForward

_BERT_BLOCK = Block(
    (
        Attention(
            inputs=("attention.self.query", "attention.self.key", "attention.self.value"),
            output="attention.output.dense",
            norm="attention.output.LayerNorm",
            norm_first=False,
            head_size="attention.self.attention_head_size",
            scale="attention.self.scaling",
            cache_index="attention.self.layer_idx",
        ),
        FeedForward(
            inputs=("intermediate.dense",),
            activation="intermediate.intermediate_act_fn",
            output="output.dense",
            norm="output.LayerNorm",
            norm_first=False,
        ),
    )
)
_BERT = Encoder(
    embedded=("input_ids", "inputs_embeds", "position_ids", "token_type_ids"),
    blocks="encoder.layer",
    output="BaseModelOutputWithPoolingAndCrossAttentions",
)

_DISTILBERT_BLOCK = Block(
    (
        Attention(
            inputs=("attention.q_lin", "attention.k_lin", "attention.v_lin"),
            output="attention.out_lin",
            norm="sa_layer_norm",
            norm_first=False,
            head_size="attention.attention_head_size",
            scale="attention.scaling",
        ),
        FeedForward(
            inputs=("ffn.lin1",),
            activation="ffn.activation",
            output="ffn.lin2",
            norm="output_layer_norm",
            norm_first=False,
        ),
    )
)

_VIT_BLOCK = Block(
    (
        Attention(
            norm="layernorm_before",
            inputs=("attention.q_proj", "attention.k_proj", "attention.v_proj"),
            output="attention.o_proj",
            head_size="attention.head_dim",
            scale="attention.scaling",
        ),
        FeedForward(
            norm="layernorm_after", inputs=("mlp.fc1",), activation="mlp.activation_fn", output="mlp.fc2"
        ),
    )
)

FAMILIES: dict[str, Family] = {
    "bert": {"BertLayer": _BERT_BLOCK, "BertModel": _BERT},
    "roberta": {"RobertaLayer": _BERT_BLOCK, "RobertaModel": _BERT},
    "xlm_roberta": {"XLMRobertaLayer": _BERT_BLOCK, "XLMRobertaModel": _BERT},
    "distilbert": {
        "TransformerBlock": _DISTILBERT_BLOCK,
        "DistilBertModel": Encoder(
            embedded=("input_ids", "inputs_embeds", "position_ids"),
            blocks="transformer.layer",
            output="BaseModelOutput",
        ),
    },
    "vit": {
        "ViTLayer": _VIT_BLOCK,
        "ViTModel": Encoder(
            embedded=("pixel_values", "bool_masked_pos", "interpolate_pos_encoding"),
            blocks="layers",
            finish=("layernorm",),
        ),
    },
}
