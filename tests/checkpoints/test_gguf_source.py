"""A GGUF file gives the model that it was written from, or is refused with the name of what was not used."""

import re

import pytest
import torch
import transformers
from gguf_files import dense_model, logits, write
from tokenizers import pre_tokenizers

from torchapprox.checkpoints import gguf_source
from torchapprox.checkpoints.convert import convert


def rope(kind="default", theta=500.0, **others):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": theta, **others}}


def nested(full):
    local = rope(theta=50.0)["rope_parameters"]
    return {"rope_parameters": {"full_attention": full["rope_parameters"], "sliding_attention": local}}


ORIGINAL = "original_max_position_embeddings"
BANDS = {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
LONG = {"short_factor": [1.0, 1.5, 2.0], "long_factor": [2.0, 3.0, 5.0], "partial_rotary_factor": 0.75}
T5 = {"d_kv": 16, "d_ff": 48, "decoder_start_token_id": 0}
FLAN = {**T5, "feed_forward_proj": "gated-gelu", "tie_word_embeddings": False}
GEMMA = {"head_dim": 16, "query_pre_attn_scalar": 16, "sliding_window": 8}
GEMMA4 = {
    "head_dim": 8,
    "global_head_dim": 16,
    "sliding_window": 8,
    "vocab_size_per_layer_input": 96,
    "num_hidden_layers": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "final_logit_softcapping": 3.0,
    **nested(rope("proportional", partial_rotary_factor=0.25)),
}
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16}
SHARED_EXPERT = {**EXPERTS, "shared_expert_intermediate_size": 40}
QWEN35 = {
    "head_dim": 16,
    "layer_types": ["linear_attention", "full_attention"],
    **dict.fromkeys(["linear_num_key_heads", "linear_num_value_heads"], 2),
    **dict.fromkeys(["linear_key_head_dim", "linear_value_head_dim"], 16),
    **rope(partial_rotary_factor=0.5, mrope_section=[2, 1, 1], mrope_interleaved=True),
}
MODELS = {
    "flan-t5": ("t5", FLAN),
    "t5": ("t5", {**T5, "num_decoder_layers": 1}),
    "umt5": ("umt5", FLAN),
    "llama, biases": ("llama", {"attention_bias": True, "mlp_bias": True, "head_dim": 16}),
    "llama, linear": ("llama", rope("linear", factor=4.0)),
    "llama 3.1": ("llama", {"head_dim": 32, **rope("llama3", 5e5, **BANDS, **{ORIGINAL: 8192})}),
    "llama, other divisors": ("llama", rope("llama3", **BANDS, **{ORIGINAL: 32})),
    "phi3, window": ("phi3", {"sliding_window": 8}),
    "phi3, short text": ("phi3", {ORIGINAL: 32, **rope("longrope", **LONG)}),
    "phi3, long text": ("phi3", {ORIGINAL: 16, **rope("longrope", **LONG)}),
    "starcoder2": ("starcoder2", rope()),
    "gemma2": ("gemma2", {**GEMMA, "attn_logit_softcapping": 2.0, "final_logit_softcapping": 3.0}),
    "gemma3": ("gemma3_text", {**GEMMA, "num_hidden_layers": 6, **nested(rope("linear", factor=8.0))}),
    "gemma4, shared keys": (
        "gemma4_text",
        {**GEMMA4, "num_kv_shared_layers": 2, "use_double_wide_mlp": True, "hidden_size_per_layer_input": 8},
    ),
    "gemma4, keys as values": (
        "gemma4_text",
        {
            **GEMMA4,
            "attention_k_eq_v": True,
            "num_global_key_value_heads": 1,
            "hidden_size_per_layer_input": 0,
        },
    ),
    "qwen2, yarn": ("qwen2", rope("yarn", factor=4.0, **{ORIGINAL: 16})),
    "qwen3": ("qwen3", {"head_dim": 16}),
    "qwen2moe": ("qwen2_moe", SHARED_EXPERT),
    "qwen3moe": ("qwen3_moe", {**EXPERTS, "norm_topk_prob": True}),
    "qwen35": ("qwen3_5_text", QWEN35),
    "qwen35moe": ("qwen3_5_moe_text", {**QWEN35, **SHARED_EXPERT}),
    "minimax-m2": (
        "minimax_m2",
        {"head_dim": 16, "num_experts": 4, "num_experts_per_tok": 2, **rope(partial_rotary_factor=0.5)},
    ),
    "lfm2": ("lfm2", {"layer_types": ["conv", "full_attention"], "block_auto_adjust_ff_dim": False}),
    "stablelm": ("stablelm", {"use_qkv_bias": True, **rope(partial_rotary_factor=0.5)}),
    "nemotron": ("nemotron", {"norm_eps": 0.01, **rope(partial_rotary_factor=0.75)}),
    "falcon": ("falcon", {"layer_norm_epsilon": 0.01, "tie_word_embeddings": False}),
    "bloom": ("bloom", {"tie_word_embeddings": False}),
    "gpt2": ("gpt2", {"n_positions": 48, "n_inner": 40}),
    "mamba": ("mamba", {"state_size": 8}),
}


def read(source):
    return gguf_source.read_model(source, gguf_source.read_config(source))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gguf"


@pytest.fixture(scope="module")
def llama():
    return dense_model("llama")


@pytest.mark.parametrize("case", MODELS)
def test_a_file_gives_the_model_that_it_was_written_from(kit, path, case):
    dense = dense_model(MODELS[case][0], **MODELS[case][1])
    model = read(write(path, dense))
    assert kit.error(logits(model), logits(dense)) < 1e-4
    if case == "llama 3.1":
        assert model.config.rope_parameters == dense.config.rope_parameters


@pytest.mark.filterwarnings("ignore:.*has no tokenizer")
@pytest.mark.parametrize("case", ["flan-t5", "phi3, long text", "gemma3"])
def test_the_converted_folder_keeps_the_settings(kit, path, tmp_path, case):
    dense = dense_model(MODELS[case][0], **MODELS[case][1] | {"hidden_size": 256, "num_attention_heads": 32})
    for weight in dense.parameters():
        weight.data /= 4 if weight.ndim == 2 else 1
    convert(write(path, dense), tmp_path / "out", progress=False)
    model = type(dense).from_pretrained(tmp_path / "out")
    assert kit.replaced(model) and kit.error(logits(model), logits(dense)) < 0.05


@pytest.mark.parametrize(("kind", "layers"), [("gemma2", 46), ("gemma3_text", 62)])
def test_the_largest_gemmas_scale_their_queries_in_their_own_way(kit, path, kind, layers):
    dense = dense_model(kind, **GEMMA | {"query_pre_attn_scalar": 8, "num_hidden_layers": layers})
    # transformers takes half a minute to match so many tensors.
    model = type(dense)(gguf_source.read_config(write(path, dense))).eval()
    model.load_state_dict(dense.state_dict())
    assert kit.error(logits(model), logits(dense)) < 1e-4


def test_an_encoder_alone(kit, path):
    dense = transformers.T5EncoderModel(dense_model("t5", **FLAN).config).eval()
    assert kit.error(logits(read(write(path, dense, architecture="t5encoder"))), logits(dense)) < 1e-4


def test_biases_that_a_file_leaves_out_are_zero(kit, path):
    dense = dense_model("llama", attention_bias=True)
    for layer in dense.model.layers:
        layer.self_attn.o_proj.bias = None
    assert kit.error(logits(read(write(path, dense))), logits(dense)) < 1e-4


def test_what_changes_no_output_is_let_through(kit, path, llama):
    keys = {
        "llama.expert_count": 0,
        "llama.attention.causal": True,
        "llama.rope.scaling.type": "none",
        "llama.rope.scaling.factor": 4.0,
        "llama.vision.block_count": 1,
        "general.name": "mistral",
        "quantize.imatrix.file": "counts",
    }
    with pytest.warns(UserWarning, match="reads only text"):
        model = read(write(path, llama, keys, {"v.patch_embd.weight": torch.ones(4)}))
    assert kit.error(logits(model), logits(llama)) < 1e-4


def test_a_draft_model_is_left_out(kit, path):
    dense = dense_model("qwen3_5_text", **QWEN35)
    keys = {"qwen35.block_count": 3, "qwen35.nextn_predict_layers": 1}
    model = read(write(path, dense, keys, {"blk.2.nextn.enorm.weight": torch.ones(32)}))
    assert kit.error(logits(model), logits(dense)) < 1e-4


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("llama.logit_scale", 0.5),
        ("llama.a_key_of_next_year", 1),
        ("llama.attention.causal", False),
        ("llama.attention.sliding_window", 8),
        ("llama.attention.value_length", 4),
        ("llama.attention.head_count_kv", [2, 4]),
        ("llama.attention.head_count_kv", None),
        ("llama.block_count", None),
        ("llama.expert_count", 8),
        ("llama.pooling_type", 3),
        ("llama.rope.dimension_count", 4),
        ("llama.rope.scaling.type", "dynamic"),
        ("llama.rope.scaling.yarn_log_multiplier", 0.1),
        ("general.type", "adapter"),
        ("output.bias", torch.ones(96)),
        ("blk.1.attn_q_norm.weight", torch.ones(8)),
        ("blk.0.ffn_up.scale", torch.ones(1)),
        ("blk.2.attn_norm.weight", torch.ones(32)),
        ("blk.0.ffn_up.weight", torch.ones(40, 32)),
        ("rope_freqs.weight", torch.ones(3)),
        ("rope_freqs.weight", torch.zeros(4)),
        ("rope_factors_long.weight", torch.ones(4)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_used_is_refused_by_name(path, llama, name, value):
    change = {"tensors" if isinstance(value, torch.Tensor) else "keys": {name: value}}
    with pytest.raises(ValueError, match=re.escape(name)):
        read(write(path, llama, **change))


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("llama", {"tensors": {"blk.1.ffn_up.weight": None}}, "lacks the weight model.layers.1.mlp.up_proj"),
        ("llama", {"keys": {"split.count": 2}}, "merge the parts"),
        ("llama", {"architecture": "granite"}, "architecture is granite"),
        ("falcon", {"keys": {"falcon.attention.head_count_kv": 2}}, "falcon.attention.head_count_kv = 2"),
        ("t5", {"keys": {"t5.decoder_block_count": 3}}, "t5.decoder_block_count = 3"),
        ("phi3", {"keys": {"phi3.rope.scaling.factor": 2.0}}, "phi3.rope.scaling.factor = 2"),
        ("bloom", {"tensors": {"rope_freqs.weight": torch.ones(4)}}, "lose the tensor rope_freqs"),
    ],
)
def test_a_refusal_leaves_no_folder(path, tmp_path, recwarn, kind, change, cause):
    with pytest.raises(ValueError, match=cause):
        convert(write(path, dense_model(kind), **change), tmp_path / "out", progress=False)
    assert list(tmp_path.iterdir()) == [path]


def vocabulary(*special, **keys):
    tokens = ["<pad>", "<s>", "<stop>", *special]
    tokens += [*sorted(pre_tokenizers.ByteLevel.alphabet())[: 95 - len(tokens)], "AB"]
    own = {"model": "gpt2", "tokens": tokens, "merges": ["A B"], "eos_token_id": 2}
    own["token_type"] = [3 if token.startswith("<") and token != "</s>" else 1 for token in tokens]
    return {f"tokenizer.ggml.{key}": value for key, value in (own | keys).items()}


@pytest.mark.parametrize(
    ("keys", "stops"),
    [
        (vocabulary("<over>", "<out>", eot_token_id=4, eom_token_id=3), [2, 4, 3]),
        (vocabulary("<start_of_turn>", "<end_of_turn>"), [2, 4]),
        (vocabulary("<|im_end|>", "</s>"), [2, 3]),
        (vocabulary("</s>", token_type=[3] * 96), [2, 3]),
        (vocabulary(eot_token_id=2**32 - 1), 2),
    ],
)
def test_the_tokens_that_end_a_turn(path, llama, keys, stops):
    assert read(write(path, llama, keys)).generation_config.eos_token_id == stops


def test_the_converted_model_stops_at_the_end_of_its_turn(path, tmp_path):
    dense, prompt = dense_model("llama", hidden_size=256), torch.tensor([[5, 6, 7]])
    first = int(dense(prompt).logits[0, -1].argmax())
    dense.lm_head.weight.data[first] *= 2  # rounding must not change the choice
    keys = vocabulary(eot_token_id=first, suppress_tokens=[1])
    keys |= {"tokenizer.chat_templates": ["rag"], "tokenizer.chat_template.rag": "R"}
    convert(write(path, dense, keys | {"tokenizer.chat_template": "D"}), tmp_path / "out", progress=False)
    model = type(dense).from_pretrained(tmp_path / "out")
    assert first != 2 and model.generate(prompt, max_new_tokens=5).tolist() == [[5, 6, 7, first]]
    assert model.generation_config.suppress_tokens == [1]
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "out")
    assert tokenizer.chat_template == {"default": "D", "rag": "R"}


@pytest.mark.parametrize(
    ("keys", "ignored"),
    [
        (vocabulary(pre="gpt-2"), None),
        (vocabulary(pre="llama-bpe"), None),
        (vocabulary(pre="deepseek-coder"), "tokenizer.ggml.pre"),
        (vocabulary("▁", model="llama", add_space_prefix=True), None),
        (vocabulary("▁", model="llama", add_space_prefix=False), "tokenizer.ggml.add_space_prefix"),
    ],
)
def test_a_way_to_split_text_that_is_lost_is_named(path, llama, recwarn, keys, ignored):
    gguf_source.read_tokenizer(write(path, llama, keys))
    said = [str(each.message) for each in recwarn if "transformers ignores" in str(each.message)]
    assert [ignored in each for each in said] == ([True] if ignored else [])


@pytest.mark.parametrize(
    ("case", "pre", "pieces"),
    [("starcoder2", "starcoder", ["1", "2"]), ("gemma4, shared keys", "gpt-2", ["12"])],
)
def test_the_saved_tokenizer_splits_digits_as_the_file_says(path, tmp_path, case, pre, pieces):
    dense = dense_model(MODELS[case][0], **MODELS[case][1])
    gguf_source.save_tokenizer(write(path, dense, vocabulary("12", pre=pre, merges=["1 2"])), tmp_path)
    dense.config.save_pretrained(tmp_path)
    assert transformers.AutoTokenizer.from_pretrained(tmp_path).tokenize("12") == pieces
