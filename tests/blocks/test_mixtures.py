"""Mixtures whose tokens choose among their experts."""

import functools

import pytest
import torch
import transformers as tf
from block_families import MIXTURES, on_modules, stock
from kit import Kit

import torchapprox as ta

pytestmark = pytest.mark.usefixtures("native_runs")
TOKENS = Kit.tokens(3, 30)


@functools.cache
def dense_and_patched(family):
    """Only one expert's last layer is rounded, so that nearly every token's result is exact."""
    name = "num_local_experts" if "num_local_experts" in MIXTURES[family] else "num_experts"
    dense, model = (stock(family, **{name: 5}) for _ in range(2))
    return dense, ta.patch(model, ta.ApproxConfig(include=["*.down_proj.4"]))


@pytest.mark.parametrize("family", MIXTURES)
def test_tokens_take_the_dense_models_experts(family):
    dense, model = dense_and_patched(family)
    found, wanted = (each(TOKENS).logits for each in (model, dense))
    errors = (found - wanted).norm(dim=-1) / wanted.norm(dim=-1)
    assert errors.quantile(0.95) < 0.01  # a last bit can change a choice
    assert (
        ta.report(model).calls.native_share >= 0.5
    )  # one block of the Qwen2 has no experts, and so stays dense


@pytest.mark.parametrize("threads", [1, 2])
def test_a_token_has_the_same_bits_in_any_batch(threads):
    model, before = dense_and_patched("qwen3_moe")[1], torch.get_num_threads()
    whole, cache = model.model(TOKENS)[0], tf.DynamicCache()
    torch.set_num_threads(threads)
    try:
        steps = [model.model(part, cache=cache)[0] for part in TOKENS[1:2].split([19, 1, 1, 9], 1)]
    finally:
        torch.set_num_threads(before)
    assert torch.equal(torch.cat(steps, 1), whole[1:2])


def test_an_edit_of_the_router_shows_and_its_logits_come_from_the_modules():
    model = ta.patch(stock("mixtral", num_local_experts=3), ta.ApproxConfig(include=["*.down_proj.0"]))
    before = model(TOKENS).logits
    for block in model.model.layers:
        block.mlp.gate.top_k = 3
    assert (
        Kit.error(model(TOKENS).logits, on_modules(model)(TOKENS).logits)
        < 0.01
        < Kit.error(model(TOKENS).logits, before)
    )
    assert ta.report(model).calls.native_share == 1
    assert len(model(TOKENS, output_router_logits=True).router_logits) == 2


def test_a_replaced_gate_takes_effect(monkeypatch):
    model = dense_and_patched("mixtral")[1]
    before = model(TOKENS).logits
    monkeypatch.setattr(
        model.model.layers[0].mlp.experts.stacked_class, "_apply_gate", lambda _, rows: rows.chunk(2, -1)[0]
    )
    assert Kit.error(model(TOKENS).logits, before) > 0.1 and "_apply_gate has been replaced" in str(
        ta.report(model)
    )


def test_clipped_heads_run_on_the_modules():
    model = ta.patch(stock("olmoe", clip_qkv=0.5), ta.ApproxConfig(include=["*.down_proj.0"]))
    assert "clip_qkv is set" in str(ta.report(model))
