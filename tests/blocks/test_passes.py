"""A model's native pass gives the bits that its stock `forward` gives on the same native blocks."""

import copy
import functools
from dataclasses import replace

import pytest
import torch
import transformers as tf
from block_families import DECODERS, WITH_A_PASS, assert_agree, inputs, on_modules, patched, stock
from kit import Kit

import torchapprox as ta
from torchapprox.blocks import families
from torchapprox.blocks.native_model import NativeModel


def block_by_block(model):
    """A copy whose base model has its stock `forward` back."""
    twin = copy.deepcopy(model)
    for module in twin.modules():
        if isinstance(module, NativeModel):
            module.__class__ = module.stock_class
    return twin


@functools.cache
def _deep():
    model = ta.patch(stock("llama").bfloat16())
    model.model.layers.extend(copy.deepcopy(model.model.layers[index % 2]) for index in range(7))
    model.config.num_hidden_layers = 9
    for index, block in enumerate(model.model.layers):
        block.self_attn.layer_idx = index
    return model


@pytest.fixture(params=[1, 2])
def model(request, native_runs):
    threads = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield copy.deepcopy(_deep())
    torch.set_num_threads(threads)


def _repeat(layers):
    layers[4] = layers[3]


# Each edit, and the chains that one call then takes.
EDITS = {
    "none": (lambda layers: None, 1),
    "hook on a block": (lambda layers: layers[5].register_forward_hook(lambda *call: call[2].mul_(2)), 9),
    "hook on a part": (lambda layers: layers[2].mlp.register_forward_hook(lambda *call: -call[2]), 8),
    "wrapped block": (lambda layers: setattr(layers[8], "forward", lambda hidden, **_: -hidden), 8),
    "repeated block": (_repeat, 9),
}


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("name", EDITS)
def test_a_pass_gives_the_bits_of_its_blocks(model, name, static, chains):
    edit, expected = EDITS[name]
    results = []
    for each in (block_by_block(model), model):
        edit(each.model.layers)
        cache = tf.StaticCache(each.config, max_cache_len=48) if static else tf.DynamicCache()
        steps = [each(part, cache=cache).logits for part in Kit.tokens(1, 2).split(1, 1)]
        chains.clear()
        steps.append(each(Kit.tokens(1, 1), cache=cache).logits)
        count = len(chains)
        steps.append(each(Kit.tokens(3, 20), use_cache=False).logits.flatten(0, 1)[None])
        results.append((torch.cat(steps, 1), cache.layers[7].keys))
    torch.testing.assert_close(*results, rtol=0, atol=0)
    assert count == expected


def test_long_inputs_take_their_scratch_from_torch(native_runs):
    model, tokens = patched("bert", torch.bfloat16), Kit.tokens(22, 100)
    assert torch.equal(model(tokens)[0][-1:], model(tokens[-1:])[0])


def _calls(family):
    """Plain calls, and others."""
    given = inputs(family, torch.bfloat16)
    plain, others = [given], [given | {"return_dict": False}, given | {"output_hidden_states": True}]
    if "input_ids" in given:
        mask = torch.ones_like(given["input_ids"])
        mask[0, :5] = 0
        positions = torch.arange(24).roll(5).expand(2, -1)
        embedded = patched(family, torch.bfloat16).get_input_embeddings()(given["input_ids"])
        plain += [given | {"attention_mask": mask}, {"inputs_embeds": embedded}]
        plain += [given | {"attention_mask": mask, "position_ids": positions}]
    if family in DECODERS:
        plain += [given | {"use_cache": False}, given | {"use_cache": False, "position_ids": positions}]
    return plain, others


@pytest.mark.parametrize("family", WITH_A_PASS)
def test_every_family_has_one_pass_for_its_plain_calls(family, native_runs, chains):
    model = patched(family, torch.bfloat16).base_model
    assert "one native pass" in str(ta.report(model))
    twin, (plain, others) = block_by_block(model), _calls(family)
    for given in plain + others:
        wanted = twin(**given)
        chains.clear()
        found = model(**given)
        assert len(chains) == (1 if any(given is each for each in plain) else 2) or "return_dict" in given
        assert type(found) is type(wanted) and len(found) == len(wanted)
        for ours, theirs in zip(found[:], wanted[:], strict=True):
            if isinstance(ours, tf.Cache):
                ours, theirs = ours.layers[1].values, theirs.layers[1].values
            torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


@pytest.mark.parametrize(
    "setting", [{"output_hidden_states": True}, {"return_dict": False}, {"is_causal": False}]
)
def test_settings_in_the_config_take_effect(setting, native_runs):
    model = patched("llama").model
    model.config.update(setting)
    found, wanted = model(Kit.tokens()), on_modules(model)(Kit.tokens())
    assert type(found) is type(wanted) and len(found) == len(wanted)
    assert_agree(found[0], wanted[0])


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("family", DECODERS)
def test_few_logits_are_the_last_of_all_logits(family, static, native_runs):
    model, tokens = patched(family, torch.bfloat16), Kit.tokens(2, 30)
    padded = torch.ones_like(tokens)
    padded[0, :4] = 0
    for mask, kept in [(None, 1), (None, 11), (padded, 3), (padded, 40)]:
        caches = [tf.StaticCache(model.config, max_cache_len=32) if static else None for _ in "ab"]
        whole = model(tokens, attention_mask=mask, cache=caches[0])
        few = model(tokens, attention_mask=mask, cache=caches[1], logits_to_keep=kept)
        assert torch.equal(few.logits, whole.logits[:, -kept:])
        assert torch.equal(few.cache.layers[1].values, whole.cache.layers[1].values)


def test_a_prefill_skips_other_tokens_only_where_nothing_can_see_them(native_runs, monkeypatch):
    model, seen = patched("llama"), []
    forward = type(model.model.norm).forward
    monkeypatch.setattr(
        model.model.norm, "forward", lambda x: (seen.append(x.shape[1]), forward(model.model.norm, x))[1]
    )
    ta.report(model)  # its trials call the norm too
    seen.clear()
    model(Kit.tokens(), logits_to_keep=2)
    with model.model.register_forward_hook(lambda *call: None):
        model(Kit.tokens(), logits_to_keep=2)
    assert seen == [2, 24]


def test_a_wrong_description_of_the_model_is_caught(native_runs, monkeypatch, chains):
    tables = families.FAMILIES["llama"]
    monkeypatch.setitem(tables, "LlamaModel", replace(tables["LlamaModel"], finish=()))
    with pytest.warns(UserWarning, match="a trial of native code against the modules failed"):
        model = ta.patch(stock("llama"))
    assert "model: block by block, as a trial" in str(ta.report(model))
    assert_agree(model(Kit.tokens()).logits, on_modules(model)(Kit.tokens()).logits)


def test_a_hook_on_the_embeddings_runs_once_even_for_an_odd_call(native_runs):
    model, calls = patched("llama"), []
    model.model.embed_tokens.register_forward_hook(lambda *call: calls.append(1))
    model(Kit.tokens(), attention_mask=torch.zeros(2, 1, 24, 24, dtype=torch.bool)[..., :1])
    assert calls == [1]


def test_bad_calls_raise_what_the_stock_model_raises(native_runs):
    model = patched("llama")
    with pytest.raises(ValueError, match="exactly one of"):
        model.model()
    with pytest.raises(TypeError, match="multiple values"):
        model.model(Kit.tokens(), input_ids=Kit.tokens())
    with pytest.raises(IndexError):
        model(Kit.tokens() + 1000)
