"""Keys, values and attention in 8 bits."""

import copy
import functools
import pickle

import pytest
import torch
import transformers as tf
from block_families import assert_agree, both_ways, inputs, on_modules, patched, stock
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import Kit

import torchapprox as ta
from torchapprox.blocks.fusion import configure
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.values import BYTES, Strided, strided
from torchapprox.ops.transformer import rounded
from torchapprox.ops.transformer.attention import Attention, broadcast

pytestmark = pytest.mark.usefixtures("native_runs")
TOKENS = Kit.tokens(2, 40)


@functools.cache
def in_8_bits(family):
    model = patched(family)
    configure(model, ta.ApproxConfig(cache_bits=8))
    return model


@settings(max_examples=25)
@given(
    size=st.sampled_from([6, 32, 64, 80, 128]),
    queries=st.integers(1, 9),
    keys=st.sampled_from([1, 31, 64, 150, 700]),
    groups=st.integers(1, 3),
    sharpness=st.sampled_from([0.01, 1, 3]),
)
def test_the_kernel_agrees_with_its_reference_and_with_float64(
    size, queries, keys, groups, sharpness, native_kernel
):
    query, (key, value) = (
        torch.randn(1, 2 * groups, queries, size) * sharpness,
        torch.randn(2, 1, 2, keys, size),
    )
    bias = (
        torch.randn(1, 1, queries, keys)
        .masked_fill(torch.rand(keys) < 0.3, -torch.inf)
        .index_fill(3, torch.tensor(0), 0)
    )
    stored, found = [rounded.rounded(key, "key"), rounded.rounded(value, "value")], torch.empty_like(query)
    rows = (Strided(each.data_ptr(), BYTES, *each.stride()[:3]) for each in stored)
    sizes = 1, 2 * groups, 2, queries, keys, size, size
    native.call(
        "attention",
        Attention(*sizes, strided(query), *rows, strided(found), keys, broadcast(bias)),
        size**-0.5,
    )
    reference = rounded.attention(
        query, *(each.repeat_interleave(groups, 1) for each in stored), bias, size**-0.5
    )
    exact = torch.nn.functional.scaled_dot_product_attention(
        *(each.double() for each in (query, key, value, bias)), enable_gqa=True
    )
    assert Kit.error(found, reference) < 0.005 and Kit.error(found, exact) < 0.04
    assert Kit.error(rounded.restored(stored[0], size, torch.float32), key) < 0.01


@pytest.mark.parametrize(
    "family", ["llama", "qwen3", "gemma2", "gpt_neox", "gpt_neo", "modernbert", "vit", "t5", "whisper"]
)
def test_the_setting_rounds_attention_a_little(family):
    model, given = in_8_bits(family), inputs(family)
    found, exact = model(**given), stock(family)(**given)[0]
    plain = both_ways(family)[0](**given)[0]
    assert not torch.equal(found[0], plain) and Kit.error(found[0], exact) < 1.5 * Kit.error(plain, exact)
    assert torch.equal(model(**given, output_hidden_states=True)[0], found[0])
    assert ta.report(model).calls.native_share == 1
    if (cache := found.get("cache")) is not None:
        assert isinstance(getattr(cache, "cross_attention_cache", cache), ta.ApproxCache)
        assert torch.equal(model(**given, use_cache=False)[0], found[0])


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
def test_a_token_has_the_same_bits_however_the_text_is_split_or_padded(family, threads):
    model, tokens, before = in_8_bits(family).model, Kit.tokens(1, 560), torch.get_num_threads()
    whole, cache, start = model(tokens)[0], ta.ApproxCache(model), 0
    mask = torch.arange(565)[None] >= 5
    padded, positions = torch.nn.functional.pad(tokens, (5, 0)), (mask.cumsum(1) - 1).clamp(min=0)
    torch.set_num_threads(threads)
    try:
        for end in (70, 71, 540, 541, 544, 565):
            step = {"attention_mask": mask[:, :end], "position_ids": positions[:, start:end], "cache": cache}
            found = model(padded[:, start:end], **step)[0]
            assert torch.equal(found[:, 5 * (not start) :], whole[:, max(start - 5, 0) : end - 5])
            start = end
    finally:
        torch.set_num_threads(before)


def test_it_crops_reorders_copies_and_pickles_in_half_the_memory():
    model = both_ways("qwen2", torch.bfloat16)[0].model
    cache, plain = ta.ApproxCache(model), model(TOKENS).cache
    cache.activate_past_recording()
    wanted = model(TOKENS, cache=cache)[0]
    assert sum(part.nbytes for part in cache.layers[0].buffer.parts) <= 0.55 * 2 * plain.layers[0].keys.nbytes
    assert Kit.error(cache.layers[0].keys, plain.layers[0].keys) < 0.01
    cache.crop(-6)
    cache.batch_repeat_interleave(2)
    cache.reorder_cache(torch.tensor([2, 2, 0, 3]))
    cache.batch_select_indices(torch.tensor([1, 2]))
    for each in (copy.deepcopy(cache), pickle.loads(pickle.dumps(cache)), cache):
        assert type(each) is ta.ApproxCache
        assert torch.equal(model(TOKENS.flip(0)[:, 34:], cache=each)[0], wanted.flip(0)[:, 34:])


def test_the_modules_read_and_write_the_same_cache():
    (model, twin), steps = both_ways("mistral"), []
    cache = ta.ApproxCache(model)
    for each, part in zip((model, twin, model), TOKENS.split([20, 10, 10], 1), strict=True):
        steps.append(each(part, cache=cache).logits)
    assert Kit.error(torch.cat(steps, 1), model(TOKENS).logits) < 0.04 and cache.layers[1].buffer.rounds
    dense = stock("llama")
    with torch.enable_grad():
        dense(TOKENS, cache=ta.ApproxCache(dense), labels=TOKENS).loss.backward()
    assert dense.model.layers[0].self_attn.k_proj.weight.grad.any()
    with pytest.raises(ValueError, match="another shape"):
        model(TOKENS[:1], cache=cache)
    with pytest.raises(TypeError, match="transformers model"):
        ta.ApproxCache(model.config)


@pytest.mark.parametrize("options", [{}, {"num_beams": 3}, {"prompt_lookup_num_tokens": 3}])
def test_generate_rounds_only_a_cache_of_its_own(options):
    model, prompt = in_8_bits("llama"), TOKENS[:1, :9].repeat(1, 2)
    found = model.generate(prompt, max_new_tokens=6, return_dict_in_generate=True, **options)
    assert type(found.cache) is ta.ApproxCache
    beams = {"num_beams": options.get("num_beams", 1)}
    assert torch.equal(found.sequences, model.generate(prompt, max_new_tokens=6, use_cache=False, **beams))
    model.generate(prompt, max_new_tokens=2, cache=(own := tf.DynamicCache()))
    assert type(own) is tf.DynamicCache and not own.layers[0].buffer.rounds


def test_an_encoder_decoder_gets_a_pair():
    model, given = in_8_bits("bart"), inputs("bart")
    cache = ta.ApproxCache(model)
    assert torch.equal(model(**given, cache=cache).logits, model(**given).logits)
    assert cache.cross_attention_cache.layers[1].buffer.rounds


def test_the_setting_is_saved_and_leaves_with_the_patch(tmp_path):
    model = ta.patch(stock("llama"), ta.ApproxConfig(cache_bits=8))
    model.save_pretrained(tmp_path)
    loaded = tf.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert (
        torch.equal(loaded(TOKENS).logits, model(TOKENS).logits)
        and type(loaded(TOKENS).cache) is ta.ApproxCache
    )
    assert "attention: in 8 bits" in str(ta.report(loaded))
    assert type(ta.unpatch(loaded)(TOKENS).cache) is tf.DynamicCache
    with torch.enable_grad():
        assert_agree(model(TOKENS).logits, on_modules(model)(TOKENS).logits)
    for bits in (4, 16, 8.0, True):
        with pytest.raises(ValueError, match="cache_bits must be 8"):
            ta.ApproxConfig(cache_bits=bits)
