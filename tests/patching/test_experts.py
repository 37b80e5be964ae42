import copy
import pickle

import peft
import pytest
import torch
from sweep.small_models import small_model
from transformers import AutoModelForCausalLM, Llama4TextConfig

import torchapprox as ta


def experts_of(model):
    return next(module for name, module in model.named_modules() if name.endswith(".experts"))


@pytest.mark.parametrize("architecture", ["mixtral", "gpt_oss"])
def test_experts_agree_with_float64_and_come_back_stacked(kit, architecture):
    exact = small_model(architecture)
    exact.set_experts_implementation("eager")
    model = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(include="*.0.mlp.experts.*"))
    rows, weights = torch.randn(40, 256, requires_grad=True), torch.rand(40, 2)
    choices = torch.rand(40, 2).argsort(1)
    expected = experts_of(exact.double())(rows.double(), choices, weights.double())
    found = experts_of(model)(rows, choices, weights)
    assert 0 < kit.error(found, expected) < 0.03
    assert (
        kit.error(*(torch.autograd.grad(each.square().sum(), rows)[0] for each in (found, expected))) < 0.04
    )
    restored = experts_of(ta.unpatch(model))
    assert type(restored) is type(experts_of(exact))
    assert [*dict(restored.named_parameters())] == [*dict(experts_of(exact).named_parameters())]
    assert kit.error(restored(rows, choices, weights), expected) < 0.03


def test_an_expert_that_no_row_reached_is_fitted_from_its_weight(kit):
    exact = kit.model("mixtral", num_local_experts=3, num_experts_per_tok=1)
    exact.model.layers[0].mlp.gate.weight.data.zero_()  # one expert gets every row
    model = ta.patch(copy.deepcopy(exact))
    assert sum("no calibration row" in note for note in kit.notes(model).values()) == 4
    assert torch.equal(model.model.layers[0].mlp.gate.weight, exact.model.layers[0].mlp.gate.weight)
    inputs = torch.randn(9, 256), torch.arange(9)[:, None] % 3, torch.ones(9, 1)
    assert kit.error(experts_of(model)(*inputs), experts_of(exact)(*inputs)) < 0.03


def test_experts_that_are_left_keep_their_very_parameters(kit):
    model = kit.model("mixtral")
    before = dict(experts_of(model).named_parameters())
    ta.patch(model, ta.ApproxConfig(exclude="*.experts.*"))
    assert [*map(id, experts_of(model).parameters())] == [*map(id, before.values())]
    (left,) = ta.report(model).left
    assert (left.note, left.bytes) == ("excluded by '*.experts.*'", 2 * 3 * 256 * 320 * 4)


def test_the_report_measures_each_expert_against_its_stack(kit):
    exact = kit.model("mixtral")
    result = ta.report(kit.patched("mixtral"), [kit.tokens()], exact)
    errors = [layer.input_error for layer in result.replaced if "experts" in layer.name]
    assert len(errors) == 4 and 0 < min(errors) <= max(errors) < 0.02
    assert experts_of(exact).down_proj.shape == (2, 256, 320)


def test_a_failed_patch_leaves_the_stacks(kit):
    model = kit.model("mixtral")
    experts, kind = experts_of(model), type(experts_of(model))
    experts.down_proj.data[1, 2, 3] = torch.nan
    with pytest.raises(ValueError, match=r"cannot replace .*experts\.down_proj\.1"):
        ta.patch(model)
    assert type(experts) is kind and experts.down_proj.shape == (2, 256, 320)


def test_partly_replaced_experts_save_pickle_and_generate(kit, tmp_path):
    model = ta.patch(kit.model("mixtral"), ta.ApproxConfig(exclude="*.gate_up_proj.1"))
    model.save_pretrained(tmp_path)
    loaded, info = AutoModelForCausalLM.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(info.values())
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        assert torch.equal(kit.output(twin), kit.output(model))
    assert loaded.generate(kit.tokens(1, 4), min_new_tokens=3, max_new_tokens=3).shape == (1, 7)


def test_a_dense_loader_stops_at_replaced_experts(kit):
    state = ta.patch(kit.model("mixtral"), ta.ApproxConfig(include="*.experts.*")).state_dict()
    with pytest.raises(RuntimeError, match=r"size mismatch for .*gate_up_proj"):
        kit.model("mixtral").load_state_dict(state, strict=False)


def test_experts_compile_with_fullgraph(kit):
    experts, inputs = (
        experts_of(kit.patched("mixtral")),
        (torch.randn(9, 256), torch.rand(9, 2).argsort(1), torch.rand(9, 2)),
    )
    with torch.no_grad():
        compiled = torch.compile(experts, fullgraph=True, backend="aot_eager")
        assert kit.error(compiled(*inputs), experts(*inputs)) < 0.005


@pytest.mark.parametrize(
    ("targets", "replaced"), [(["q_proj"], 4), (["w1", "w2", "w3"], 0), ("all-linear", 0)]
)
def test_an_adapter_targets_what_it_would_in_the_dense_model(kit, tmp_path, targets, replaced):
    config = peft.LoraConfig(target_modules=targets, init_lora_weights=False)
    exact = peft.get_peft_model(kit.model("mixtral"), config).eval()
    exact.save_pretrained(tmp_path)
    model = peft.PeftModel.from_pretrained(kit.patched("mixtral"), tmp_path)
    assert sum("experts" in name for name in kit.replaced(model)) == replaced
    assert peft.get_peft_model_state_dict(model).keys() == peft.get_peft_model_state_dict(exact).keys()
    assert kit.error(kit.output(model), kit.output(exact)) < 0.04


def small_llama4():
    sizes = {"hidden_size": 256, "intermediate_size": 320, "intermediate_size_mlp": 320, "head_dim": 64}
    heads = {"num_hidden_layers": 1, "num_attention_heads": 4, "num_key_value_heads": 4}
    config = Llama4TextConfig(vocab_size=320, num_local_experts=3, **sizes, **heads)
    return AutoModelForCausalLM.from_config(config).eval()


def test_llama4s_experts_are_replaced_and_compute_only_their_own_tokens(kit, tmp_path):
    exact = small_llama4()
    model = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(include="*.experts.*"))
    assert len(kit.replaced(model)) == 6
    model.save_pretrained(tmp_path)
    loaded, info = AutoModelForCausalLM.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(info.values())
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        assert torch.equal(kit.output(twin), kit.output(model))

    chosen = torch.arange(40) % 2 == torch.arange(3)[:, None]  # the last expert gets no token
    rows, counts = (torch.randn(120, 256) * chosen.view(-1, 1)).requires_grad_(), []
    expected = experts_of(exact.double())(rows.double())
    with torch.no_grad():
        compiled = torch.compile(experts_of(loaded), fullgraph=True, backend="aot_eager")
        assert kit.error(compiled(rows), expected) < 0.03
    for layer in experts_of(model).down_proj:
        layer.register_forward_pre_hook(lambda _, inputs: counts.append(len(inputs[0])))
    found = experts_of(model)(rows)
    assert 0 < kit.error(found, expected) < 0.03 and counts == [20, 20]
    gradients = (torch.autograd.grad(each.square().sum(), rows)[0] for each in (found, expected))
    assert kit.error(*gradients) < 0.04
    restored = experts_of(ta.unpatch(model))
    assert type(restored) is type(experts_of(exact)) and kit.error(restored(rows), expected) < 0.03


def test_llama4s_experts_stay_exact_if_their_forward_is_another(kit, monkeypatch):
    model = small_llama4()
    kind, stock = type(experts_of(model)), type(experts_of(model)).forward
    monkeypatch.setattr(kind, "forward", lambda self, hidden_states: 2 * stock(self, hidden_states))
    ta.patch(model, ta.ApproxConfig(exclude="*.self_attn.*"))
    assert type(experts_of(model)) is kind
    assert "multiplies by its own weights" in kit.notes(model)["model.layers.0.feed_forward.experts"]
