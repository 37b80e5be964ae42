"""The contract of every family: its native block gives what its modules give."""

import copy
import functools
from dataclasses import replace

import pytest
import torch
import transformers as tf
from block_families import (
    DECODERS,
    ENCODER_DECODERS,
    FAMILIES,
    HYBRIDS,
    SPEECH,
    TEXT_ENCODERS,
    VISION,
    assert_agree,
    block_count,
    blocks_of,
    both_ways,
    folder_of,
    inputs,
    on_modules,
    patched,
    stock,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import torchapprox as ta
from torchapprox.blocks import families
from torchapprox.blocks.families.tables import Block, ByModule, Experts
from torchapprox.blocks.fusion import fuse
from torchapprox.ops.runtime import native

DTYPES = [torch.float32, torch.bfloat16, torch.float16]
TEXT = [*DECODERS, *TEXT_ENCODERS]
PADDED = [family for family in FAMILIES if family not in VISION | SPEECH | ENCODER_DECODERS]
WITH_STATIC_CACHE = [family for family in DECODERS if family != "gpt_neo"]  # its windows ignore such a cache

pytestmark = pytest.mark.usefixtures("native_runs")


def stock_of(kind):
    shape = {"hidden_size": 256, "intermediate_size": 256, "num_attention_heads": 4, "num_hidden_layers": 1}
    return tf.AutoModel.from_config(tf.AutoConfig.for_model(kind, vocab_size=64, eos_token_id=1, **shape))


def states_of(output):
    return [each for name, states in output.items() if name.endswith("hidden_states") for each in states]


@functools.cache
def exact_output(family):
    model = stock(family).double()
    model.set_experts_implementation("eager")  # the grouped product has no float64
    return model(**inputs(family, torch.float64))[0]


def test_every_family_is_under_contract():
    assert set(map(folder_of, FAMILIES)) == set(families.FAMILIES)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", FAMILIES)
def test_blocks_agree_with_their_modules(family, dtype, native_kernel, native_runs, kit):
    model, given = patched(family, dtype), inputs(family, dtype)
    assert "on the modules" not in str(ta.report(model))
    found, wanted = (each(**given, output_hidden_states=True) for each in (model, on_modules(model)))
    assert len(native_runs) == block_count(family)
    for ours, theirs in zip((found[0], *states_of(found)), (wanted[0], *states_of(wanted)), strict=True):
        assert_agree(ours, theirs)
    exact = exact_output(family)
    assert kit.error(found[0], exact) < 1.1 * kit.error(wanted[0], exact)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        *((family, {}) for family in FAMILIES if family not in ENCODER_DECODERS),
        ("wav2vec2", {"do_stable_layer_norm": True}),
        ("hubert", {"do_stable_layer_norm": False}),
        ("gpt_neox", {"use_parallel_residual": False}),
        ("dinov2", {"use_swiglu_ffn": True, "mlp_ratio": 2}),
        ("gemma3_text", {"use_bidirectional_attention": True}),
        (
            "opt",
            {"do_layer_norm_before": False, "enable_bias": False, "layer_norm_elementwise_affine": False},
        ),
        ("gpt2", {"scale_attn_weights": False, "activation_function": "relu"}),
        ("llama", {"attention_bias": True, "mlp_bias": True, "hidden_act": "gelu_pytorch_tanh"}),
        ("llama", {"rope_parameters": {"rope_type": "yarn", "factor": 4.0, "rope_theta": 1e4}}),
    ],
)
def test_with_one_rounded_layer_the_rest_is_exact(family, changes, native_runs, monkeypatch):
    monkeypatch.setattr("torchapprox.patching.calibrate.calibration.RANDOM_TOKENS", 256)  # to be quick
    dense = stock(family, **changes)
    fused = copy.deepcopy(dense)
    fuse(fused)
    for index in (0, 1):
        table = families.table_of(blocks_of(fused)[index]).sublayers[-1]
        last = table.paths(1)[0][-1] if isinstance(table, Experts) else table.output
        model = ta.patch(copy.deepcopy(dense), ta.ApproxConfig(include=[f"*.{index}.{last}"]))
        native_runs.clear()
        found, wanted = (
            each(**inputs(family), output_hidden_states=True).hidden_states[index + 1]
            for each in (model, on_modules(model))
        )
        errors = (found - wanted).norm(dim=-1) / wanted.norm(dim=-1)
        assert errors.quantile(0.8) < 1e-5 and errors.max() < 5e-3  # a few rows round a code the other way
        assert len(native_runs) == 1


@pytest.mark.parametrize("implementation", [None, "eager"])
@pytest.mark.parametrize("hidden", [slice(0, 7), slice(15, None), slice(3, 20, 2)])
@pytest.mark.parametrize("family", PADDED)
def test_padding(family, hidden, implementation, native_runs, kit):
    models, tokens = both_ways(family, implementation=implementation), kit.tokens()
    mask = torch.ones_like(tokens)
    mask[0, hidden] = 0
    assert_agree(*(each(tokens, attention_mask=mask)[0][mask.bool()] for each in models))
    assert len(native_runs) == 2


@pytest.mark.parametrize("family", SPEECH)
def test_padded_waves(family, native_runs):
    mask = torch.arange(260) < torch.tensor([[260], [110]])
    assert_agree(*(each(**inputs(family), attention_mask=mask)[0] for each in both_ways(family)))
    assert len(native_runs) == 2


@pytest.mark.parametrize("family", DECODERS)
def test_packed_sequences_and_masks_of_ones_own(family, native_runs, kit):
    # Only each block's last layer is rounded, so a code that rounds the other way hardly spreads.
    whole, tokens = patched(family), kit.tokens(1)
    last = [
        [each for each in block.modules() if isinstance(each, ta.ApproxLinear)][-1]
        for block in blocks_of(whole)
    ]
    names = [name for name, module in whole.named_modules() if module in last]
    model = ta.patch(stock(family), ta.ApproxConfig(include=names))
    positions = torch.cat([torch.arange(9), torch.arange(15)])[None]
    bias = torch.randn(1, 1, 24, 24) + torch.full((24, 24), -torch.inf).triu(1)
    for options in (
        {"position_ids": positions, "use_cache": False},
        {"attention_mask": bias, "position_ids": positions},
    ):
        assert_agree(*(each(tokens, **options).logits for each in (model, on_modules(model))))
    assert len(native_runs) == 4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("family", "static"),
    [*((family, False) for family in DECODERS), *((family, True) for family in WITH_STATIC_CACHE)],
)
def test_caches(family, static, dtype, native_runs, kit):
    tokens = kit.tokens()
    mask = torch.ones_like(tokens)
    mask[0, :3] = 0
    results = []
    for each in both_ways(family, dtype):
        cache = (
            tf.StaticCache(each.config, max_cache_len=24) if static else tf.DynamicCache(config=each.config)
        )
        steps = [
            each(tokens[:, start:end], attention_mask=mask[:, :end], past_key_values=cache).logits
            for start, end in ((0, 5), (5, 6), (6, 21), (21, 22), (22, 24))
        ]
        layer = cache.layers[1]
        assert layer.get_seq_length() == 24
        results.append((torch.cat(steps, 1)[mask.bool()], layer.keys[1], layer.values[1]))
    assert len(native_runs) == 10
    for found, wanted in zip(*results, strict=True):
        assert_agree(found, wanted)


@pytest.mark.parametrize("family", TEXT)
@settings(max_examples=6)
@given(
    dtype=st.sampled_from(DTYPES), rows=st.integers(1, 3), short=st.integers(1, 20), more=st.integers(1, 40)
)
def test_later_tokens_and_other_rows_change_no_bit(family, dtype, rows, short, more, kit):
    model, tokens = both_ways(family, dtype)[0].base_model, kit.tokens(rows, short + more)
    mask = torch.ones_like(tokens)
    if family not in DECODERS:
        mask[0, short:] = 0
    assert torch.equal(model(tokens, attention_mask=mask)[0][:1, :short], model(tokens[:1, :short])[0])


@pytest.mark.parametrize("family", ["opt", "gpt_neo", "llama", "mistral", "gemma2", "gpt_neox"])
def test_decoding_gives_the_bits_of_a_prefill_on_any_threads(family, kit):
    model, tokens = patched(family, torch.bfloat16), kit.tokens(1, 90)
    whole, cache = model(tokens).logits, tf.DynamicCache(config=model.config)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        steps = [model(token, past_key_values=cache).logits for token in tokens.split(1, dim=1)]
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(torch.cat(steps, 1), whole)


def _swapped_norms(first, last):
    name = "norm" if first.norm else "branch_norm"
    return {name: getattr(last, name)}, {name: getattr(first, name)}


@pytest.mark.parametrize(
    ("family", "mistake"),
    [
        *((family, _swapped_norms) for family in FAMILIES if family not in HYBRIDS),
        *((family, lambda first, last: ({}, {"inputs": last.inputs[::-1]})) for family in HYBRIDS),
        ("llama", lambda first, last: ({}, {"inputs": last.inputs[::-1]})),
        ("bert", lambda first, last: ({"inputs": first.inputs[::-1]}, {})),
        ("vit", lambda first, last: ({"norm_first": False}, {"norm_first": False})),
        ("opt", lambda first, last: ({"scale": 0.124}, {})),
        ("gpt_neo", lambda first, last: ({"own_mask": None}, {})),
        ("gemma2", lambda first, last: ({"soft_cap": None}, {})),
        ("gpt_neox", lambda first, last: ({"interleaved": False}, {})),
        ("gpt_neox", lambda first, last: ({}, {"parallel": False})),
        ("granite", lambda first, last: ({}, {"branch_scale": 0.59})),
        ("qwen3", lambda first, last: ({"head_norms": first.head_norms[::-1]}, {})),
    ],
)
def test_a_wrong_description_is_caught_when_patching(family, mistake, monkeypatch, native_runs):
    def spoiled(table, block):
        table = table.choose(block) if isinstance(table, ByModule) else table
        sublayers = list(table.sublayers)
        for index, changes in zip((0, -1), mistake(sublayers[0], sublayers[-1]), strict=True):
            sublayers[index] = replace(sublayers[index], **changes)
        return replace(table, sublayers=tuple(sublayers))

    model = patched(family)  # a copy has had no trial yet
    for name, table in (tables := families.FAMILIES[folder_of(family)]).items():
        if getattr(table, "kind", type(table)) is Block:
            monkeypatch.setitem(tables, name, ByModule(Block, functools.partial(spoiled, table)))
    if family == "bert":
        with pytest.warns(UserWarning, match="a trial of native code against the modules failed"):
            model = ta.patch(stock(family))
    assert "a trial of native code against the modules failed" in str(ta.report(model))
    assert f"blocks: 0 of {block_count(family)} run natively" in str(ta.report(model))
    assert_agree(model(**inputs(family))[0], on_modules(model)(**inputs(family))[0])
    assert not native_runs


@pytest.mark.parametrize("family", FAMILIES)
def test_a_reloaded_checkpoint_runs_natively(family, tmp_path, native_runs):
    model, given = patched(family), inputs(family)
    model.save_pretrained(tmp_path)
    assert torch.equal(type(model).from_pretrained(tmp_path)(**given)[0], model(**given)[0])
    assert len(native_runs) == 2 * block_count(family)


def test_the_report_says_why_blocks_stay_on_their_modules(native_runs, kit):
    unfused = ta.patch(stock("llama"), ta.ApproxConfig(fuse=False))
    unfused(kit.tokens())
    assert not blocks_of(unfused) and "it was not fused" in str(ta.report(unfused))
    assert "CohereDecoderLayer has no native form" in str(ta.report(ta.patch(stock_of("cohere"))))
    model = patched("llama")
    with native.using_kernel(native.REFERENCE):
        model(kit.tokens())
        assert "there is no native kernel" in str(ta.report(model))
    assert not native_runs
