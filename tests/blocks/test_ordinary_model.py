"""A model with native blocks stays an ordinary one: whatever a user does to it takes effect."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers as tf
from block_families import assert_agree, blocks_of, on_modules, patched, stock
from kit import Kit
from torch import nn
from transformers.models.llama import modeling_llama

import torchapprox as ta

TOKENS = Kit.tokens()


@pytest.fixture
def model(native_runs):
    """It has run, so its blocks have read their modules."""
    model = patched("llama")
    model(TOKENS)
    native_runs.clear()
    return model


def _wrap_forward(block):
    forward = block.mlp.forward
    block.mlp.forward = lambda hidden: -forward(hidden)


def _add_bias(block):
    block.mlp.down_proj.bias = nn.Parameter(torch.linspace(-2, 2, 256))


def _set_data(block):
    block.mlp.down_proj.scales.data = block.mlp.down_proj.scales * 3


def _share_memory(block):
    block.mlp.down_proj.scales.share_memory_().mul_(3)


def _dense_layer(block):
    torch.manual_seed(0)
    block.self_attn.o_proj = nn.Linear(256, 256)


def _parametrize(block):
    nn.utils.parametrize.register_parametrization(block.input_layernorm, "weight", nn.Tanh())


def _subclass(block):
    block.mlp.__class__ = type("Halved", (type(block.mlp),), {"forward": lambda self, hidden: hidden / 2})


# Each edit, and what the report then says of the block, if it no longer runs natively.
EDITS = {
    "norm in place": (lambda block: block.input_layernorm.weight.data.mul_(2), None),
    "new norm weight": (
        lambda block: setattr(block.input_layernorm, "weight", nn.Parameter(-torch.ones(256))),
        None,
    ),
    "new data": (_set_data, None),
    "moved storage": (_share_memory, None),
    "new bias": (_add_bias, None),
    "dense layer": (_dense_layer, None),
    "epsilon": (lambda block: setattr(block.input_layernorm, "variance_epsilon", 1.0), None),
    "scale": (lambda block: setattr(block.self_attn, "scaling", 0.5), None),
    "known activation": (lambda block: setattr(block.mlp, "act_fn", nn.ReLU()), None),
    "other activation": (lambda block: setattr(block.mlp, "act_fn", nn.Tanh()), "mlp.act_fn is a Tanh"),
    "removed part": (lambda block: setattr(block, "mlp", nn.Identity()), "it has no module mlp.gate_proj"),
    "parametrization": (_parametrize, "input_layernorm is a Parametrized"),
    "wrapped forward": (_wrap_forward, "mlp has a forward of its own"),
    "subclass": (_subclass, "mlp is a Halved"),
    "hook": (lambda block: block.mlp.register_forward_hook(lambda *call: -call[2]), "mlp has a hook"),
    "pre-hook": (
        lambda block: block.self_attn.k_proj.register_forward_pre_hook(lambda _, given: -given[0]),
        "self_attn.k_proj has a hook",
    ),
    "hook on the block": (lambda block: block.register_forward_hook(lambda *call: call[2].add_(1)), None),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_takes_effect(name, dtype, native_runs):
    edit, reason = EDITS[name]
    model = patched("llama", dtype)
    twin, before = on_modules(model), model(TOKENS).logits
    for each in (model, twin):
        edit(each.model.layers[0])
        if dtype is not torch.float32 and name in ("dense layer", "new norm weight"):
            each.to(dtype)
    after = model(TOKENS).logits
    assert Kit.error(after, before) > 0.08
    assert_agree(after, twin(TOKENS).logits)
    assert len(native_runs) == (3 if reason else 4)
    assert (f"model.layers.0: on the modules, as {reason}" if reason else "2 of 2") in str(ta.report(model))


def test_a_block_returns_to_native_code_when_its_hook_goes(model, native_runs):
    seen = []
    with model.model.layers[1].mlp.up_proj.register_forward_hook(lambda *call: seen.append(call[2].shape)):
        model(TOKENS)
    with nn.modules.module.register_module_forward_hook(lambda module, *_: seen.append(type(module))):
        model(TOKENS)
    assert seen[0] == (2, 24, 320) and modeling_llama.LlamaMLP in seen and len(native_runs) == 1
    model(TOKENS)
    assert len(native_runs) == 3


@pytest.mark.parametrize(
    ("owner", "name", "replacement"),
    [
        (modeling_llama.LlamaMLP, "forward", lambda self, hidden: hidden),
        (modeling_llama, "apply_rotary_pos_emb", lambda query, key, *_: (query, key)),
        (modeling_llama, "rotate_half", lambda values: values),
    ],
)
def test_replaced_code_of_transformers_runs(model, owner, name, replacement, monkeypatch, native_runs):
    monkeypatch.setattr(owner, name, replacement)
    assert_agree(model(TOKENS).logits, on_modules(model)(TOKENS).logits)
    assert not native_runs


def test_removed_and_reordered_blocks(model, native_runs):
    twin = on_modules(model)
    for order in ([1, 0], [1]):
        for each in (model, twin):
            each.model.layers = nn.ModuleList(each.model.layers[index] for index in order)
        assert_agree(model(TOKENS).logits, twin(TOKENS).logits)
    assert len(native_runs) == 3


def test_gradients_dropout_autocast_and_attention_weights_use_the_modules(native_runs):
    model = patched("gpt2")
    twin, results = on_modules(model), []
    for each in (model, twin):
        with torch.enable_grad():
            each(TOKENS, labels=TOKENS).loss.backward()
        with torch.autocast("cpu"):
            cast = each(TOKENS).logits
        each.set_attn_implementation("eager")
        weights = each(TOKENS, output_attentions=True).attentions
        torch.manual_seed(0)
        results.append((each.transformer.h[0].ln_1.weight.grad, cast, *weights, each.train()(TOKENS).logits))
    for found, wanted in zip(*results, strict=True):
        assert_agree(found, wanted)
    assert not native_runs
    model.eval()(TOKENS)  # transformers leaves its hooks for attention weights behind
    assert len(native_runs) == 2


def test_a_frozen_model_runs_natively_without_no_grad(model, native_runs):
    with torch.enable_grad():
        assert not model.requires_grad_(False)(TOKENS).logits.requires_grad
        assert len(native_runs) == 2
        embedded = model.model.embed_tokens(TOKENS).requires_grad_()
        assert model(inputs_embeds=embedded).logits.requires_grad
    assert len(native_runs) == 2


@pytest.mark.parametrize("family", ["gpt2", "llama", "mistral"])
@pytest.mark.parametrize(
    "mode",
    [
        {},
        {"use_cache": False},
        {"cache_implementation": "static"},
        {"num_beams": 3, "num_return_sequences": 2},
        {"do_sample": True, "num_return_sequences": 2},
        {"prompt_lookup_num_tokens": 3},
        {"prefill_chunk_size": 5},
    ],
    ids=str,
)
def test_every_way_to_generate_gives_the_logits_of_its_tokens(family, mode, native_runs):
    model, prompt = patched(family), TOKENS[:1, :6].repeat(1, 3)
    output = model.generate(
        prompt, max_new_tokens=8, eos_token_id=None, output_logits=True, return_dict_in_generate=True, **mode
    )
    assert native_runs
    logits = torch.stack(output.logits, 1)
    if "num_beams" in mode:
        logits = logits[output.beam_indices, torch.arange(8)]
    torch.testing.assert_close(logits, model(output.sequences).logits[:, 17:-1], rtol=0, atol=1e-5)


def test_what_was_taken_from_a_cache_never_changes(model):
    def step(cache, token):
        return model(TOKENS[:, token : token + 1], past_key_values=cache).logits

    cache = tf.DynamicCache(config=model.config)
    model(TOKENS[:, :9], past_key_values=cache)
    step(cache, 9)
    deep, saved, shallow = copy.deepcopy(cache), pickle.loads(pickle.dumps(cache)), copy.copy(cache)
    shallow.layers = [copy.copy(layer) for layer in cache.layers]
    wanted = step(cache, 10)
    held = cache.layers[0].keys
    values = held.clone()
    step(shallow, 20)
    cache.crop(-1)
    step(cache, 21)
    assert torch.equal(held, values)
    cache.crop(-1)
    assert all(torch.equal(step(each, 10), wanted) for each in (cache, deep, saved))
    cache.batch_select_indices(torch.tensor([1]))
    assert torch.equal(model(TOKENS[1:, 11:12], past_key_values=cache).logits, step(deep, 11)[1:])


def test_a_cache_passes_between_inference_mode_the_modules_and_native_code(model, native_runs):
    cache, steps = tf.DynamicCache(config=model.config), []
    for index, token in enumerate(TOKENS.split(2, dim=1)):
        with torch.inference_mode(index % 4 < 2), torch.no_grad():
            steps.append(
                (on_modules(model) if index % 5 == 4 else model)(token, past_key_values=cache).logits
            )
    assert len(native_runs) == 20
    assert_agree(torch.cat(steps, 1), model(TOKENS).logits)


def test_a_cache_of_another_class_is_updated_by_the_modules(model, native_runs):
    class Counting(tf.DynamicCache):
        updates = 0

        def update(self, *arguments, **options):
            self.updates += 1
            return super().update(*arguments, **options)

    model(TOKENS, past_key_values=(cache := Counting()))
    assert cache.updates == 2 and not native_runs


def test_threads(native_runs):
    model = patched("qwen3", torch.bfloat16)

    def continuation(seed):
        return model.generate(Kit.tokens(1, 5 + seed, seed), max_new_tokens=6, eos_token_id=None).tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(continuation, range(12))) == list(map(continuation, range(12)))


def test_copies_are_independent_and_native(model, native_runs):
    wanted, copies = model(TOKENS).logits, [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    model.model.layers[0].input_layernorm.weight.zero_()
    assert all(torch.equal(each(TOKENS).logits, wanted) for each in copies)
    assert len(native_runs) == 6


def test_a_cast_a_state_dict_and_a_functional_call_take_effect(model, native_runs):
    other = ta.patch(stock("llama"), ta.ApproxConfig(k=8))
    other.model.layers[0].input_layernorm.weight.neg_()
    wanted, before = other(TOKENS).logits, model(TOKENS).logits
    norms = {name: tensor for name, tensor in other.named_parameters() if "norm" in name}
    assert Kit.error(torch.func.functional_call(model, norms, TOKENS).logits, wanted) < 0.1
    assert torch.equal(model(TOKENS).logits, before) and Kit.error(before, wanted) > 0.5
    model.load_state_dict(other.state_dict())
    assert torch.equal(model(TOKENS).logits, wanted)
    assert_agree(model.bfloat16()(TOKENS).logits, wanted.bfloat16())


def test_compile_and_export_see_the_modules(model, native_runs):
    wanted = on_modules(model)(TOKENS).logits
    assert_agree(torch.compile(model, backend="eager", fullgraph=True)(TOKENS).logits, wanted)
    exported = torch.export.export(model, (TOKENS,), {"use_cache": False})
    assert_agree(exported.module()(TOKENS, use_cache=False).logits, wanted)
    assert not native_runs


def test_a_dropped_block_is_freed_at_once(model):
    gc.disable()
    try:
        codes = weakref.ref(blocks_of(model)[1].mlp.up_proj.codes)
        del model.model.layers[1]
        assert codes() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("hidden", [torch.zeros(2, 5, 255), torch.zeros(2, 4, 256), torch.zeros(3, 5, 256)])
def test_inputs_that_do_not_fit_never_reach_native_code(model, hidden, native_runs):
    angles = torch.ones(2, 5, 64), torch.zeros(2, 5, 64)
    with pytest.raises(RuntimeError):
        model.model.layers[0](hidden, position_embeddings=angles)
    assert not native_runs


def test_an_edit_by_a_logits_processor_shows_at_the_next_token(model):
    results = []
    for each in (model, on_modules(model)):

        def edit(ids, scores, norm=each.model.layers[0].input_layernorm):
            norm.weight = nn.Parameter(-norm.weight)
            return scores

        options = {"max_new_tokens": 2, "output_logits": True, "return_dict_in_generate": True}
        results.append(each.generate(TOKENS[:1, :3], logits_processor=[edit], **options).logits[1])
    assert_agree(*results)


def test_an_edit_between_two_generations_shows(model):
    options = {"max_new_tokens": 1, "output_logits": True, "return_dict_in_generate": True}
    before = model.generate(TOKENS[:1], **options).logits[0]
    _set_data(model.model.layers[0])
    after = model.generate(TOKENS[:1], **options).logits[0]
    assert torch.equal(after, model(TOKENS[:1]).logits[:, -1]) and Kit.error(after, before) > 0.08
