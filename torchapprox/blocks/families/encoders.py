"""Encoders of text."""

from dataclasses import replace
from typing import Any

from torchapprox.blocks.families.decoders import LLAMA_ATTENTION, LLAMA_FEED_FORWARD
from torchapprox.blocks.families.heads import first_token_classifier
from torchapprox.blocks.families.tables import Block, Encoder, Family, FeedForward, Head, Read, SelfAttention

_BERT_BLOCK = Block(
    (
        SelfAttention(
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
        SelfAttention(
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
        SelfAttention(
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
        SelfAttention(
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


def _like_bert(name: str, head: Head) -> Family:
    return {f"{name}Layer": _BERT_BLOCK, f"{name}Model": _BERT, f"{name}ForSequenceClassification": head}


def _modernbert_pooling(head: Any, given: dict[str, Any]) -> Read | None:
    return {"cls": Read(first=1), "mean": Read()}.get(head.config.classifier_pooling)


FAMILIES: dict[str, Family] = {
    "bert": _like_bert("Bert", first_token_classifier("bert")),
    "roberta": _like_bert("Roberta", first_token_classifier("roberta", "classifier")),
    "xlm_roberta": _like_bert("XLMRoberta", first_token_classifier("roberta", "classifier")),
    "distilbert": {
        "TransformerBlock": _DISTILBERT_BLOCK,
        "DistilBertForSequenceClassification": first_token_classifier("distilbert"),
        "DistilBertModel": Encoder(
            embedded=("input_ids", "inputs_embeds", "position_ids"),
            blocks="transformer.layer",
            output="BaseModelOutput",
        ),
    },
    "mpnet": {
        "MPNetLayer": _MPNET_BLOCK,
        "MPNetForSequenceClassification": first_token_classifier("mpnet", "classifier"),
        "MPNetModel": Encoder(
            embedded=("input_ids", "inputs_embeds", "position_ids"),
            bias=lambda model, hidden: model.encoder.compute_position_bias(hidden[:1]),
            blocks="encoder.layer",
        ),
    },
    "modernbert": {
        "ModernBertEncoderLayer": _MODERNBERT_BLOCK,
        "ModernBertForSequenceClassification": Head("model", _modernbert_pooling),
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
        "NomicBertForSequenceClassification": first_token_classifier("nomic_bert"),
        "NomicBertModel": Encoder(
            embedded=("input_ids", "inputs_embeds", "token_type_ids"),
            rotary="rotary_emb",
            layer_types=lambda model: ["full_attention"] * model.config.num_hidden_layers,
            blocks="layers",
            stops_at_config=True,
        ),
    },
}
