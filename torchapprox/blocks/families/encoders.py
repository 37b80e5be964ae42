"""Encoders of text."""

from dataclasses import replace

from torchapprox.blocks.families.decoders import LLAMA_ATTENTION, LLAMA_FEED_FORWARD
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

_MPNET_BLOCK = Block(
    (
        Attention(
            inputs=("attention.attn.q", "attention.attn.k", "attention.attn.v"),
            output="attention.attn.o",
            norm="attention.LayerNorm",
            norm_first=False,
            head_size="attention.attn.attention_head_size",
            is_eager=True,
        ),
        _BERT_BLOCK.sublayers[1],
    ),
    returns=(),
)

_MODERNBERT_BLOCK = Block(
    (
        Attention(
            norm="attn_norm", inputs=("attn.Wqkv",), output="attn.Wo", head_size="attn.head_dim", rotates=True
        ),
        FeedForward(norm="mlp_norm", inputs=("mlp.Wi",), activation="mlp.act", output="mlp.Wo"),
    )
)

_NOMIC_BLOCK = Block(
    (
        replace(LLAMA_ATTENTION, norm="post_attention_layernorm", norm_first=False, cache_index=None),
        replace(LLAMA_FEED_FORWARD, norm="post_mlp_layernorm", norm_first=False),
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
    "mpnet": {
        "MPNetLayer": _MPNET_BLOCK,
        "MPNetModel": Encoder(
            embedded=("input_ids", "inputs_embeds", "position_ids"),
            bias=lambda model, hidden: model.encoder.compute_position_bias(hidden[:1]),
            blocks="encoder.layer",
        ),
    },
    "modernbert": {
        "ModernBertEncoderLayer": _MODERNBERT_BLOCK,
        "ModernBertModel": Encoder(
            embedded=("input_ids", "inputs_embeds"),
            rotary="rotary_emb",
            rotary_by_type=True,
            layer_types=lambda model: [block.attention_type for block in model.layers],
            takes_masks_by_type=True,
            blocks="layers",
            finish=("final_norm",),
            output="BaseModelOutput",
        ),
    },
    "nomic_bert": {
        "NomicBertLayer": _NOMIC_BLOCK,
        "NomicBertModel": Encoder(
            embedded=("input_ids", "inputs_embeds", "token_type_ids"),
            rotary="rotary_emb",
            layer_types=lambda model: ["full_attention"] * model.config.num_hidden_layers,
            blocks="layers",
        ),
    },
}
