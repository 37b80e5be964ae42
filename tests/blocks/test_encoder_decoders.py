"""Cross-attention, its cache, and the ways that `generate` uses them."""

import numpy as np
import pytest
import torch
import transformers as tf
from block_families import (
    ENCODER_DECODERS,
    assert_agree,
    both_ways,
    inputs,
    on_modules,
    patched,
    stock,
)
from kit import Kit

import torchapprox as ta
from torchapprox.blocks import families

DTYPES = [torch.float32, torch.bfloat16, torch.float16]


def padded(family, dtype=torch.float32):
    """The encoder's input, with padding where the family takes a mask, and the decoder's tokens."""
    given = inputs(family, dtype)
    tokens = given.pop("decoder_input_ids")
    if family != "whisper":
        given["attention_mask"] = torch.ones_like(given["input_ids"])
        given["attention_mask"][0, 15:] = 0
    return given, tokens


def new_cache(model, static):
    if static:
        return tf.EncoderDecoderCache(
            *(tf.StaticCache(model.config, max_cache_len=size) for size in (17, 24))
        )
    return tf.EncoderDecoderCache(tf.DynamicCache(), tf.DynamicCache())


@pytest.mark.parametrize("implementation", ["sdpa", "eager"])
@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", ENCODER_DECODERS)
def test_steps_on_a_cache_agree_with_the_modules(family, dtype, static, implementation, native_runs, chains):
    (model, twin), (given, tokens), results = (
        both_ways(family, dtype, implementation),
        padded(family, dtype),
        [],
    )
    assert "decoder: one native pass" in str(ta.report(model))
    for each in (twin, model):
        cache, steps = new_cache(each, static), []
        encoded = each.get_encoder()(**given)
        for part in tokens.split([5, 1, 10, 1], 1):
            chains.clear()
            step = {"attention_mask": given.get("attention_mask"), "decoder_input_ids": part}
            steps.append(each(encoder_outputs=encoded, cache=cache, use_cache=True, **step).logits)
        kept = cache.self_attention_cache.layers[1], cache.cross_attention_cache.layers[1]
        assert all(cache.is_updated[index] for index in (0, 1))
        results.append((torch.cat(steps, 1), kept[0].values, kept[1].keys[1]))
    assert len(chains) == 1 and len(native_runs) == 2 + 4 * 2
    for wanted, found in zip(*results, strict=True):
        assert_agree(found, wanted)


@pytest.mark.parametrize("family", ENCODER_DECODERS)
def test_with_one_rounded_layer_the_rest_of_a_decoder_is_exact(family, native_runs):
    last = families.table_of(patched(family).get_decoder().get_submodule(_blocks(family))[0]).sublayers[-1]
    model = ta.patch(stock(family), ta.ApproxConfig(include=[f"*decoder.*.0.{last.output}"]))
    given, tokens = padded(family)
    found, wanted = (
        each(**given, decoder_input_ids=tokens, output_hidden_states=True).decoder_hidden_states[1]
        for each in (model, on_modules(model))
    )
    errors = (found - wanted).norm(dim=-1) / wanted.norm(dim=-1)
    assert errors.quantile(0.8) < 1e-5 and errors.max() < 5e-3 and len(native_runs) == 1


def _blocks(family):
    return "block" if family == "t5" else "layers"


@pytest.mark.parametrize("mode", [{}, {"use_cache": False}, {"num_beams": 3}], ids=str)
@pytest.mark.parametrize("family", ENCODER_DECODERS)
def test_generate_gives_the_logits_of_its_tokens(family, mode, native_runs):
    model, (given, _) = patched(family), padded(family)
    options = {"max_new_tokens": 6, "eos_token_id": None, "forced_eos_token_id": None, **mode}
    output = tf.GenerationMixin.generate(
        model, **given, **options, output_logits=True, return_dict_in_generate=True
    )
    assert len(native_runs) == 2 + 6 * 2
    logits = torch.stack(output.logits, 1)
    if "num_beams" in mode:
        logits = logits[output.beam_indices, torch.arange(6)]
    whole = model(**given, decoder_input_ids=output.sequences[:, :-1]).logits
    torch.testing.assert_close(logits, whole, rtol=0, atol=1e-5)


@pytest.mark.parametrize("family", ["bart", "marian", "t5"])
def test_padding_and_other_rows_change_no_bit(family, native_runs):
    model, (given, tokens) = patched(family), padded(family)
    alone = model(given["input_ids"][:1, :15], decoder_input_ids=tokens[:1, :9]).logits
    assert torch.equal(model(**given, decoder_input_ids=tokens).logits[:1, :9], alone)


def test_t5_without_a_gate_and_t5_as_it_loads_in_float16(native_runs, tmp_path):
    stock("t5", feed_forward_proj="relu").save_pretrained(tmp_path)
    for dtype, runs in ((torch.float32, 4), (torch.float16, 0)):
        model = ta.patch(tf.AutoModelForSeq2SeqLM.from_pretrained(tmp_path, dtype=dtype))
        native_runs.clear()
        assert_agree(model(**inputs("t5")).logits, on_modules(model)(**inputs("t5")).logits)
        assert len(native_runs) == runs
    assert "wo has another dtype than" in str(ta.report(model))


def test_float16_states_stay_finite_where_the_family_clamps_them(native_runs):
    model = patched("whisper", torch.float16)
    hidden = torch.full((1, 24, 256), 65504.0, dtype=torch.float16) * torch.randn(1, 24, 256).sign().half()
    found, wanted = (each.model.encoder.layers[0](hidden, None) for each in (model, on_modules(model)))
    assert torch.equal(found, wanted) and found.abs().max() < 65504 and len(native_runs) == 1


def test_attention_weights_come_from_the_modules(native_runs):
    model = patched("whisper")
    model.set_attn_implementation("eager")
    found, wanted = (each(**inputs("whisper"), output_attentions=True) for each in (model, on_modules(model)))
    assert not native_runs and len(found.cross_attentions) == 2
    assert_agree(found.cross_attentions[1], wanted.cross_attentions[1])


def test_a_decoder_alone_skips_cross_attention(native_runs):
    decoder = patched("bart").get_decoder()
    assert_agree(*(each(Kit.tokens(), use_cache=False)[0] for each in (decoder, on_modules(decoder))))
    assert len(native_runs) == 2


def test_states_that_do_not_fit_never_reach_native_code(native_runs):
    block = patched("bart").get_decoder().layers[0]
    with pytest.raises(RuntimeError):
        block(torch.zeros(2, 5, 256), encoder_hidden_states=torch.zeros(2, 7, 255))
    assert not native_runs


@pytest.mark.parametrize("beams", [1, 3])
def test_forbidden_tokens_are_found_by_a_table_only_for_a_native_model(beams, monkeypatch):
    searches, isin = [], np.isin
    monkeypatch.setattr(np, "isin", lambda *args: searches.append(args) or isin(*args))
    given, _ = padded("t5")
    options = {"suppress_tokens": [3, 7, 10**6], "begin_suppress_tokens": [5], "min_new_tokens": 2}
    options |= {"eos_token_id": [1, 2], "max_new_tokens": 3, "num_beams": beams}
    for model, native in ((stock("t5"), False), (patched("t5"), True)):
        scores = model.generate(**given, **options, output_scores=True, return_dict_in_generate=True).scores
        forbidden = [step.isinf().all(0).nonzero().flatten().tolist() for step in scores]
        assert forbidden == [[1, 2, 3, 5, 7], [1, 2, 3, 7], [3, 7]]
        assert bool(searches) == native


@pytest.mark.parametrize("family", ENCODER_DECODERS)
def test_in_16_bits_the_decoder_reads_only_what_the_encoder_returned(family, native_runs):
    model, given = patched(family, torch.bfloat16), inputs(family, torch.bfloat16)
    first, second = model(**given), model(**given)
    copied = (first.encoder_last_hidden_state.clone(),)
    apart = model(encoder_outputs=copied, decoder_input_ids=given["decoder_input_ids"])
    assert torch.equal(first.logits, second.logits) and torch.equal(first.logits, apart.logits)
    assert len(native_runs) >= 2 * 4 + 2
