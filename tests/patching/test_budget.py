import copy
import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from transformers import AutoModelForCausalLM

import torchapprox as ta
from torchapprox.patching.budget import inputs, search
from torchapprox.patching.budget.metrics import Divergence
from torchapprox.patching.budget.spending import Choice, cheapest


@pytest.fixture(autouse=True)
def _few_rows(monkeypatch):
    monkeypatch.setattr(inputs, "ROWS", 1536)
    monkeypatch.setattr(inputs, "_SAMPLED_LENGTH", 48)


def kl(ours, exact):
    exact = exact.double().log_softmax(-1)
    return float((exact.exp() * (exact - ours.double().log_softmax(-1))).sum(-1).mean())


def fresh_kl(kit, model, exact):
    tokens = kit.tokens(16, 48, seed=7)
    with torch.no_grad():
        return kl(model(tokens).logits, exact(tokens).logits)


def stack():
    """The first and last layers' errors reach the output whole. The middle one's is scaled away."""

    class Stack(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.middle, self.last = (nn.Linear(256, 256) for _ in range(3))

        def forward(self, rows):
            rows = self.first(rows).relu_()
            return self.last(rows + 0.01 * self.middle(rows))

    return Stack()


def snapshot(model):
    tensors = [(name, each.dtype, each.requires_grad, each.grad) for name, each in model.named_parameters()]
    modules = [
        (type(each), each.training, len(each._forward_hooks), set(vars(each))) for each in model.modules()
    ]
    return tensors, modules, model.config._attn_implementation, model.generation_config.to_dict()


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
def test_a_language_model_keeps_half_its_default_kl_with_no_data(kit, native_kernel, kind):
    exact = kit.model(kind)
    limit = fresh_kl(kit, kit.patched(kind), exact) / 2
    state = torch.get_rng_state()
    model = ta.patch(kit.model(kind), ta.ApproxConfig(max_kl=limit))
    assert torch.equal(state, torch.get_rng_state())
    assert limit / 4 < fresh_kl(kit, model, exact) < limit
    result = ta.report(model)
    assert limit / 4 < result.kl < limit
    assert sum(layer.share for layer in result.replaced) == pytest.approx(1)
    assert any(layer.note.startswith("exact, to meet max_kl=") for layer in result.left)
    assert "sampled and invented text" in str(result) and "share" in str(result)
    assert not any("on the modules" in note and "none of its layers" not in note for note in result.notes)
    assert all(each.grad is None and each.requires_grad for each in model.parameters())


def test_precision_goes_where_the_error_counts(kit):
    exact, rows = stack(), torch.randn(1024, 256)
    model = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(max_error=0.002), rows)
    assert kit.replaced(model) == ["middle"]
    fresh = torch.randn(512, 256)
    assert ta.report(model).output_error == pytest.approx(kit.error(model(fresh), exact(fresh)), rel=0.1)


def test_wide_codes_are_chosen_where_they_take_no_time(kit, monkeypatch):
    monkeypatch.setattr("torchapprox.patching.budget.spending.ops.kernel_name", lambda: "avx512")
    exact, rows = stack(), torch.randn(1536, 256)
    loose = ta.report(ta.patch(copy.deepcopy(exact), ta.ApproxConfig(max_error=0.5), rows)).output_error
    model = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(max_error=0.98 * loose), rows)
    assert len(kit.replaced(model)) == 3 and "wide codes" in kit.notes(model).values()
    assert kit.error(model(-rows), exact(-rows)) < 0.98 * loose


def test_a_share_is_what_the_layer_alone_costs(kit):
    exact, fresh = stack(), torch.randn(2048, 256)
    model = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(max_error=0.5), torch.randn(1536, 256))
    whole = kit.error(model(fresh), exact(fresh)) ** 2
    for layer in ta.report(model).layers:
        alone = copy.deepcopy(exact)
        setattr(alone, layer.name, getattr(model, layer.name))
        assert layer.share == pytest.approx(kit.error(alone(fresh), exact(fresh)) ** 2 / whole, rel=0.25)


@pytest.mark.parametrize("kind", ["vit", "t5", "mixtral"])
def test_max_error_is_kept_on_fresh_inputs(kit, kind):
    def batch():
        given = kit.inputs(kind).items()
        return {
            name: torch.randn(24, *each.shape[1:])
            if each.is_floating_point()
            else torch.randint(3, 320, (48, 24))
            for name, each in given
        }

    exact, fresh = kit.model(kind), batch()
    with torch.no_grad():
        limit = 0.7 * kit.error(ta.patch(kit.model(kind), calibration=batch())(**fresh)[0], exact(**fresh)[0])
        model = ta.patch(kit.model(kind), ta.ApproxConfig(max_error=limit), (batch() for _ in range(2)))
        assert 0 < kit.error(model(**fresh)[0], exact(**fresh)[0]) < 1.2 * limit


def test_a_frozen_16_bit_model_is_measured_against_float32_and_keeps_its_dtype(kit):
    model = kit.model("llama").bfloat16().requires_grad_(False)
    exact = copy.deepcopy(model).float()
    with torch.inference_mode():
        ta.patch(model, ta.ApproxConfig(max_kl=1.0))
    assert {(each.dtype, each.requires_grad) for each in model.parameters()} == {(torch.bfloat16, False)}
    assert torch.equal(model.model.embed_tokens.weight.float(), exact.model.embed_tokens.weight)
    assert ta.report(model).kl == pytest.approx(fresh_kl(kit, model, exact), rel=0.3)


def test_a_model_that_turns_gradients_off_still_meets_its_budget(kit):
    exact, rows = stack(), torch.randn(1024, 256)
    model = copy.deepcopy(exact)
    model.forward = torch.no_grad()(model.forward)
    ta.patch(model, ta.ApproxConfig(max_error=0.012), rows)
    assert 0 < kit.error(model(rows + 0.1), exact(rows + 0.1)) < 0.012


def test_padding_counts_for_nothing(kit):
    ids, mask = kit.tokens(48, 32), torch.arange(32).expand(48, -1) < 20
    found = [
        ta.report(
            ta.patch(
                kit.model("bert"), ta.ApproxConfig(max_kl=1.0), {"input_ids": each, "attention_mask": mask}
            )
        ).kl
        for each in (ids, ids * mask)
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-3)


def test_a_budget_that_only_the_exact_model_meets_leaves_it_exact(kit):
    model = kit.model("llama")
    with pytest.warns(UserWarning, match="only the exact model meets max_kl=1e-12"):
        ta.patch(model, ta.ApproxConfig(max_kl=1e-12))
    assert torch.equal(kit.output(model), kit.output(kit.model("llama")))
    assert not hasattr(model.config, "quantization_config")


@pytest.mark.parametrize("step", ["gradient", "summed"])
def test_ctrl_c_leaves_the_model_as_it_was(kit, monkeypatch, step):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    model = kit.model("gpt2").half().train()
    model.transformer.ln_f.requires_grad_(False)
    before, twin = snapshot(model), copy.deepcopy(model)
    monkeypatch.setattr(search.Sensitivity, "cost", lambda *arguments: 1.0)
    monkeypatch.setattr(Divergence, step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        ta.patch(model, ta.ApproxConfig(max_kl=0.001), kit.tokens(32, 32))
    assert snapshot(model) == before
    kit.assert_same_state(model, twin)
    assert model.lm_head.weight is model.transformer.wte.weight


def test_a_checkpoint_keeps_its_budget_and_what_was_measured(kit, tmp_path):
    limit = fresh_kl(kit, kit.patched("llama"), kit.model("llama")) / 2
    model = ta.patch(kit.model("llama"), ta.ApproxConfig(max_kl=limit), kit.tokens(32, 32))
    model.save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert loaded.config.quantization_config.max_kl == limit
    assert ta.report(loaded).to_dict() == ta.report(model).to_dict()
    assert torch.equal(kit.output(loaded), kit.output(model))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"max_kl": 0.001, "max_error": 0.01}, "max_kl or max_error, not both"),
        ({"max_kl": 0.001, "tol": 0.01}, "max_kl or tol, not both"),
        ({"max_error": 0.01, "overrides": {"*": {"tol": 0.01}}}, "max_error or tol"),
        ({"max_kl": 0.001, "basis": "online"}, "published layer"),
        ({"max_error": 0.01, "residue": "drop"}, "published layer"),
        *(
            ({"max_kl": value}, "max_kl must be a positive")
            for value in (0, -1, math.nan, math.inf, True, "1")
        ),
    ],
)
def test_a_config_that_makes_no_sense_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        ta.ApproxConfig(**settings)


def test_what_cannot_be_measured_is_refused(kit):
    for kind in ("bert", "t5", "vit"):
        with pytest.raises(ValueError, match="needs calibration="):
            ta.patch(kit.model(kind), ta.ApproxConfig(max_error=0.01))
    with pytest.raises(ValueError, match=r"has `logits`.*use max_error"):
        ta.patch(kit.model("vit"), ta.ApproxConfig(max_kl=0.01), kit.inputs("vit"))
    with pytest.raises(ValueError, match="two examples or more"):
        ta.patch(stack(), ta.ApproxConfig(max_error=0.01), torch.randn(1, 256))
    with pytest.raises(ValueError, match="not finite"):
        ta.patch(stack(), ta.ApproxConfig(max_error=0.01), torch.full((64, 256), math.nan))
    with pytest.raises(ValueError, match="for one layer use tol"):
        ta.ApproxLinear.from_linear(nn.Linear(8, 8), ta.ApproxConfig(max_error=0.01))
    with pytest.raises(ValueError, match="already patched"):
        ta.patch(kit.patched(), ta.ApproxConfig(max_kl=0.01))


def test_the_sampled_kl_and_the_gradient_agree_with_the_whole_kl():
    exact, generator, error = torch.randn(256, 3000) * 3, torch.Generator().manual_seed(0), Divergence()
    exact[:, 5] = -math.inf
    change = 0.03 * torch.randn(256, 3000)
    whole = 256 * kl((exact + change)[:, 6:], exact[:, 6:])
    assert error.summed(exact + change, *error.remember(exact, generator)) == pytest.approx(whole, rel=0.03)
    along = [(error.gradient(exact, generator) * change).sum(1).square().sum() for _ in range(16)]
    assert float(sum(along) / 16) == pytest.approx(whole, rel=0.1)


def test_a_long_stream_is_sampled_from_end_to_end_in_short_pieces():
    stream = ({"input_ids": torch.full((2, 700), index)} for index in range(100))
    pieces = inputs.given_pieces(stream, 0)
    assert {piece.batch["input_ids"].shape for piece in pieces} == {(1, 512)}
    places = [int(piece.batch["input_ids"][0, 0]) for piece in pieces]
    assert len(places) == 12 and min(places) < 30 and max(places) > 70


@given(
    st.lists(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), max_size=3), min_size=1, max_size=4),
    st.integers(0, 20),
)
def test_the_plan_meets_its_cost_within_one_step_of_the_quickest(layers, allowed):
    choices = {
        str(i): [Choice(10, 0, None), *(Choice(*each, None) for each in own)] for i, own in enumerate(layers)
    }
    plan = cheapest(choices, allowed).values()
    plans = [each for each in itertools.product(*choices.values()) if sum(c.cost for c in each) <= allowed]
    assert sum(choice.cost for choice in plan) <= allowed
    assert sum(choice.expense for choice in plan) < min(sum(c.expense for c in each) for each in plans) + 9
