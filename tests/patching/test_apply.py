import gc
import warnings
import weakref

import pytest
import torch
from torch import nn

import torchapprox as ta

BLOCK = ("attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj")
GPT2_LAYERS = [f"transformer.h.{block}.{name}" for block in (0, 1) for name in BLOCK] + ["lm_head"]
KINDS = "gpt2 opt gpt_neo llama qwen2 qwen3 mistral mixtral bert vit t5 bart whisper"


def snapshot(model):
    """Everything that a patch could leave behind."""
    return (
        {
            name: (
                module,
                module.training,
                set(vars(module)),
                [*module._forward_hooks, *module._forward_pre_hooks],
            )
            for name, module in model.named_modules()
        },
        {name: (id(tensor), tensor.nan_to_num().sum().item()) for name, tensor in model.named_parameters()},
        model.config.to_dict(),
        dict(model.all_tied_weights_keys),
    )


@pytest.mark.parametrize("kind", KINDS.split())
def test_a_patched_model_agrees_with_its_exact_self_and_calls_every_replaced_layer(kit, kind):
    model = kit.patched(kind)
    assert 0 < kit.error(kit.output(model, kind), kit.output(kit.model(kind), kind)) < 0.03
    result = ta.report(model, kit.inputs(kind))
    assert len(result.replaced) >= 3
    assert all(layer.seconds for layer in result.replaced)
    assert all(layer.note and layer.note != "not patched" for layer in result.left)


def test_conv1d_layers_and_the_head_are_replaced_in_place_and_the_originals_freed(kit):
    model = kit.model()
    original = weakref.ref(model.transformer.h[0].mlp.c_fc.weight)
    assert ta.patch(model) is model
    assert kit.replaced(model) == GPT2_LAYERS
    gc.collect()
    assert original() is None


def test_patching_is_repeatable_and_leaves_the_random_state_and_the_config_alone(kit):
    model, config = kit.model().train(), ta.ApproxConfig()
    state = torch.get_rng_state()
    ta.patch(model, config)
    assert torch.equal(torch.get_rng_state(), state)
    assert config.to_dict() == ta.ApproxConfig().to_dict()
    assert all(module.training for module in model.modules())
    kit.assert_same_state(model, kit.patched())  # so dropout was off


@pytest.mark.parametrize("kind", ["gpt2", "opt", "gpt_neo", "llama"])
def test_later_tokens_leave_earlier_logits_bit_for_bit(kit, kind):
    model, tokens = kit.patched(kind), kit.tokens(length=100)
    changed = torch.cat([tokens[:, :37], kit.tokens(length=63, seed=5)], dim=1)
    with torch.no_grad():
        before, after = model(tokens).logits, model(changed).logits
    assert torch.equal(before[:, :37], after[:, :37])
    assert not torch.equal(before[:, 37:], after[:, 37:])


@pytest.mark.parametrize("kind", ["gpt2", "opt", "gpt_neo", "llama"])
def test_decoding_with_the_cache_matches_the_prefill(kit, kind):
    model, tokens = kit.patched(kind), kit.tokens(length=16)
    cache, steps = None, []
    with torch.no_grad():
        for token in tokens.split(1, dim=1):
            output = model(token, cache=cache, use_cache=True)
            cache = output.cache
            steps.append(output.logits)
        assert kit.error(torch.cat(steps, dim=1), model(tokens).logits) < ta.report(model).totals["max_error"]


@pytest.mark.parametrize("kind", ["gpt2", "bert", "t5", "bart"])
def test_a_tied_head_is_replaced_and_stays_so_with_its_embedding_untouched(kit, kind):
    model = kit.patched(kind)
    before = kit.output(model, kind)
    model.tie_weights()
    assert isinstance(model.get_output_embeddings(), ta.ApproxLinear)
    assert torch.equal(model.get_input_embeddings().weight, kit.model(kind).get_input_embeddings().weight)
    assert torch.equal(kit.output(model, kind), before)


def test_a_nan_weight_is_named_and_the_model_stays_as_it_was(kit):
    model = kit.model("opt").train()
    with torch.no_grad():
        model.model.decoder.layers[1].self_attn.v_proj.weight[3, 4] = torch.nan
    before = snapshot(model)
    with pytest.raises(ValueError, match=r"cannot replace model\.decoder\.layers\.1\.self_attn\.v_proj: "):
        ta.patch(model)
    assert snapshot(model) == before


@pytest.mark.parametrize("moment", ["between batches", "inside the model", "after the swap"])
def test_ctrl_c_leaves_the_model_as_it_was(kit, moment, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    def batches():
        yield kit.tokens(8)
        if moment == "between batches":
            interrupt()

    model = kit.model().train()
    if moment == "inside the model":
        model.transformer.h[1].register_forward_hook(interrupt)
    if moment == "after the swap":
        monkeypatch.setattr("torchapprox.patching.apply.fuse", interrupt)
    before = snapshot(model)
    with pytest.raises(KeyboardInterrupt):
        ta.patch(model, calibration=batches())
    assert snapshot(model) == before


def test_patching_twice_approximates_nothing_twice(kit):
    model = kit.patched()
    with pytest.warns(UserWarning, match="already patched"):
        ta.patch(model, ta.ApproxConfig(k=4))
    kit.assert_same_state(model, kit.patched())
    assert torch.equal(kit.output(model), kit.output(kit.patched()))


def test_a_second_patch_replaces_only_what_the_first_left(kit):
    model = ta.patch(kit.model(), ta.ApproxConfig(include="*.mlp.*"))
    first = model.transformer.h[0].mlp.c_fc
    ta.patch(model)
    assert model.transformer.h[0].mlp.c_fc is first
    assert kit.replaced(model) == GPT2_LAYERS
    assert kit.error(kit.output(model), kit.output(kit.model())) < 0.03


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_hook_sees_the_layers_own_output_before_the_activation(kit, when):
    seen = []
    model = kit.model() if when == "before" else kit.patched()
    handle = model.transformer.h[0].mlp.c_fc.register_forward_hook(
        lambda layer, args, output: seen.append((args[0].clone(), output.clone()))
    )
    if when == "before":
        ta.patch(model)
    seen.clear()
    hooked = kit.output(model)
    ((values, output),) = seen
    assert kit.error(output, kit.model().transformer.h[0].mlp.c_fc(values)) < 0.02
    handle.remove()
    assert kit.error(kit.output(model), hooked) < 0.01
    assert len(seen) == 1


def test_the_published_layer_leaves_the_head_and_says_that_it_is_not_causal(kit):
    model = ta.patch(kit.model(), ta.ApproxConfig.first_order(s=2))
    assert kit.replaced(model) == GPT2_LAYERS[:-1]
    assert kit.notes(model)["transformer.h.0.mlp.c_fc"] == "not causal"
    assert "only once calibrated" in kit.notes(model)["lm_head"]


def test_a_config_that_costs_more_than_exact_is_obeyed_with_one_warning(kit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ta.patch(kit.model(), ta.ApproxConfig.first_order(k=200))
    assert len(caught) == 1
    assert kit.error(kit.output(model), kit.output(kit.model())) < 1e-3  # 48 rows lie within 200 directions


def test_a_tolerance_is_met_or_the_layer_stays_exact(kit):
    loose = ta.report(ta.patch(kit.model("llama"), ta.ApproxConfig(tol=0.05)))
    assert not loose.left
    assert loose.totals["max_error"] <= 0.05
    model = ta.patch(kit.model("llama"), ta.ApproxConfig(tol=0.05, overrides={"*.q_proj": {"tol": 1e-5}}))
    (left,) = ta.report(model).left
    assert left.name.endswith("q_proj")
    assert "no setting meets tol=1e-05" in left.note


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gpt2",), "takes a torch.nn.Module"),
        ((nn.Linear(4, 4),), "ApproxLinear.from_linear"),
        ((nn.Sequential(), [torch.ones(3)]), "batches go in calibration="),
        ((nn.Sequential(), None, "some text"), "not a str"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(TypeError, match=message):
        ta.patch(*arguments)
