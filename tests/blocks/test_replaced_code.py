"""Whatever code a user replaces on a model's path, the result is that of `fuse=False`."""

import functools
import inspect
import sys

import pytest
import torch
import transformers as tf
from block_families import DECODERS, FAMILIES, assert_agree, blocks_of, inputs, on_modules, patched, stock
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import Kit
from torch import nn
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS
from transformers.models.llama import modeling_llama
from transformers.utils.deprecation import deprecate_kwarg

import torchapprox as ta

TOKENS = Kit.tokens()
WATCHED = ("transformers.models.", "transformers.activations", "transformers.cache_utils")
WATCHED += ("transformers.integrations.sdpa", "transformers.pytorch_utils", "torch.nn.modules.")


def run(model, family):
    """A prompt and, for a decoder, a second call on its cache."""
    output = model(**inputs(family))
    if family not in DECODERS:
        return output[0]
    return torch.cat([output.logits, model(TOKENS[:, :3], cache=output.cache, logits_to_keep=2).logits], 1)


@functools.cache
def path_of(family):
    """Each (owner, name) whose function runs in a call of the unfused model, and returns a float tensor."""
    model, found = on_modules(patched(family)), {}

    def note(frame, event, result):
        code, file = frame.f_code, frame.f_globals.get("__name__", "")
        if event != "return" or not has_floats(result) or code.co_name.startswith(("<", "__")):
            return
        if file.startswith(WATCHED) or code.co_qualname == "ApproxLinear.forward":
            if "self" in frame.f_locals and hasattr(kind := type(frame.f_locals["self"]), code.co_name):
                found[kind, code.co_name] = None
            # What it calls by name, which includes torch's functions that are written in C.
            for owner in (sys.modules[file], nn.functional):
                for name in code.co_names:
                    value = vars(owner).get(name)
                    if inspect.isroutine(value) or hasattr(value, "kernel_layer_name"):
                        found[owner, name] = None

    sys.setprofile(note)
    try:
        run(model, family)
    finally:
        sys.setprofile(None)
    return list(found)


def has_floats(result):
    if isinstance(result, tuple | dict):
        return any(map(has_floats, result.values() if isinstance(result, dict) else result))
    return isinstance(result, torch.Tensor) and result.is_floating_point()


def disturbed(result):
    if isinstance(result, tuple):
        return tuple(map(disturbed, result))
    if isinstance(result, tf.utils.ModelOutput):
        return type(result)(**{name: disturbed(value) for name, value in result.items()})
    return result * 0.5 if has_floats(result) and not isinstance(result, dict) else result


DECORATORS = {
    "plain": lambda original, own: own,
    "wraps": lambda original, own: functools.wraps(original)(own) if inspect.isroutine(original) else own,
    "no_grad": lambda original, own: torch.no_grad()(own),
    "transformers' decorator": lambda original, own: deprecate_kwarg("unused", "9.0", "other")(own),
}


def replace(monkeypatch, model, owner, name, decorator, on_instance):
    if on_instance and isinstance(owner, type):
        instances = [module for module in model.modules() if isinstance(module, owner)]
        owner = instances[len(instances) // 2] if instances else owner
    original = getattr(owner, name)
    own = DECORATORS[decorator](original, lambda *args, **kwargs: disturbed(original(*args, **kwargs)))
    if isinstance(owner, nn.Module):
        monkeypatch.setitem(vars(owner), name, own)
    else:
        monkeypatch.setattr(owner, name, own)


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=8)
@given(
    data=st.data(), decorator=st.sampled_from(list(DECORATORS)), on_instance=st.booleans(), late=st.booleans()
)
def test_any_replaced_function_takes_effect(family, data, decorator, on_instance, late, native_runs):
    owner, name = data.draw(st.sampled_from(path_of(family)))
    model, results = patched(family), []
    if late:
        run(model, family)
    for each in (model, on_modules(model)):
        with pytest.MonkeyPatch.context() as monkeypatch:
            replace(monkeypatch, each, owner, name, decorator, on_instance)
            results.append(run(each, family))
    assert_agree(*results)


@pytest.mark.parametrize("family", ["llama", "bert", "gpt_neo", "t5"])
def test_every_function_on_the_path_takes_effect_and_then_lets_go(family, native_runs):
    model = patched(family)
    twin, before, moved = on_modules(model), run(model, family), 0
    for owner, name in path_of(family):
        with pytest.MonkeyPatch.context() as monkeypatch:
            replace(monkeypatch, model, owner, name, "wraps", on_instance=False)
            found, wanted = run(model, family), run(twin, family)
        assert Kit.error(found, wanted) < 0.01, (owner, name)
        moved += Kit.error(wanted, before) > 0.03
    assert moved >= 12
    assert torch.equal(run(model, family), before)


def _zeros_without_gradient(model, monkeypatch):
    model.model.layers[0].mlp.forward = torch.no_grad()(torch.zeros_like)


def _other_family(model, monkeypatch):
    from transformers.models.glm.modeling_glm import rotate_half

    monkeypatch.setattr(modeling_llama, "rotate_half", rotate_half)


def _other_code(model, monkeypatch):
    monkeypatch.setattr(modeling_llama.rotate_half, "__code__", (lambda x: x).__code__)


def _other_sdpa(model, monkeypatch):
    sdpa = ALL_ATTENTION_FUNCTIONS["sdpa"]
    monkeypatch.setitem(
        tf.AttentionInterface._global_mapping, "sdpa", lambda *a, **k: disturbed(sdpa(*a, **k))
    )


def _other_update(model, monkeypatch):
    replace(monkeypatch, model, tf.DynamicCache, "update", "no_grad", False)


def _other_call(model, monkeypatch):
    replace(monkeypatch, model, modeling_llama.LlamaMLP, "__call__", "wraps", False)


def _on_our_subclass(model, monkeypatch):
    replace(monkeypatch, model, type(model.model.layers[0]), "forward", "wraps", False)


def _own_chunk(model, monkeypatch):
    model.encoder.layer[0].feed_forward_chunk = lambda hidden: hidden


def _own_activation(model, monkeypatch):
    model.encoder.layer[0].intermediate.intermediate_act_fn.act = torch.tanh


CASES = [
    ("llama", _zeros_without_gradient, "mlp has a forward of its own"),
    ("llama", _other_family, "modeling_llama.rotate_half has been replaced"),
    ("llama", _other_code, "modeling_llama.rotate_half has been replaced"),
    ("llama", _other_sdpa, 'the function registered as "sdpa" has been replaced'),
    ("llama", _other_update, "DynamicCache.update has been replaced"),
    ("llama", _other_call, "LlamaMLP.__call__ has been replaced"),
    ("llama", _on_our_subclass, "LlamaDecoderLayer.forward has been replaced"),
    ("bert", _own_chunk, "the block has a feed_forward_chunk of its own"),
    ("bert", _own_activation, "intermediate.intermediate_act_fn is a GELUActivation"),
]


@pytest.mark.parametrize("before_patching", [False, True])
@pytest.mark.parametrize(("family", "edit", "reason"), CASES)
def test_the_report_names_the_replaced_code(family, edit, reason, before_patching, monkeypatch, native_runs):
    results = []
    for fuse in (True, False):
        with monkeypatch.context() as context:
            model = stock(family) if before_patching else patched(family)
            if not before_patching:
                model = model if fuse else on_modules(model)
                run(model, family)
            edit(model, context)
            if before_patching:
                ta.patch(model, ta.ApproxConfig(fuse=fuse))
            results.append(run(model, family))
            assert not fuse or f"on the modules, as {reason}" in str(ta.report(model))
    assert_agree(*results)
    assert Kit.error(results[0], run(patched(family), family)) > 0.05


@pytest.mark.parametrize("hooked", [False, True])
def test_an_edited_causal_buffer_of_gpt_neo_takes_effect(hooked, native_runs):
    model = patched("gpt_neo")
    twin, before = on_modules(model), run(model, "gpt_neo")
    for each in (model, twin):
        for block in each.transformer.h:
            block.attn.attention.bias.data[..., 1:, 0] = False
            block.attn.attention.bias.data[..., 3, :9] = True
            if hooked:
                block.mlp.register_forward_hook(lambda *call: None)
    after = run(model, "gpt_neo")
    assert_agree(after, run(twin, "gpt_neo"))
    assert Kit.error(after, before) > 0.05


def test_one_models_failed_trial_does_not_reach_another(native_runs):
    with pytest.warns(UserWarning, match="a trial of native code"):
        ta.patch(stock("bert", chunk_size_feed_forward=2, layer_norm_eps=3e-7))
    assert "2 of 2 run natively" in str(ta.report(ta.patch(stock("bert", layer_norm_eps=3e-7))))


def test_unpatching_one_block_changes_only_that_block(native_runs, monkeypatch):
    from torchapprox.ops.transformer import attention

    model, calls, kernel = patched("llama"), [], attention.attention
    monkeypatch.setattr(attention, "attention", lambda *call: (calls.append(1), kernel(*call))[1])
    before = model(TOKENS).logits
    ta.unpatch(model.model.layers[0])
    assert len(blocks_of(model)) == 1 and "blocks: 1 of 2 run natively" in str(ta.report(model))
    with model.model.layers[1].mlp.register_forward_hook(lambda *call: None):
        calls.clear()
        assert Kit.error(model(TOKENS).logits, before) < 0.05
    assert len(calls) == 1 and "attention: exact, on the native kernel" in str(ta.report(model))
    ta.unpatch(model.model.layers[1])
    assert "attention: exact" not in str(ta.report(model))
