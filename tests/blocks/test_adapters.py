"""Unmerged LoRA adapters inside native blocks. The oracle is PEFT's own code on the same layers."""

import copy

import peft
import pytest
import torch
from block_families import assert_agree, inputs, on_modules, patched, stock
from kit import Kit

import torchapprox as ta

pytestmark = [pytest.mark.usefixtures("native_runs"), pytest.mark.filterwarnings("ignore:fan_in_fan_out")]
TOKENS = Kit.tokens(2, 9)


def lora(**settings):
    return peft.LoraConfig(
        **{"target_modules": "all-linear", "init_lora_weights": False, "r": 5, "lora_alpha": 3} | settings
    )


def adapted(model, config):
    torch.manual_seed(0)
    return peft.get_peft_model(model, config).eval()


@pytest.mark.parametrize(
    ("family", "bits", "dtype"),
    [
        *(("llama", bits, torch.float32) for bits in (4, 5)),
        *((family, 8, torch.float32) for family in ("gpt2", "bert", "t5", "gpt_neox")),
        ("llama", 8, torch.bfloat16),
    ],
)
def test_adapters_run_natively(family, bits, dtype):
    base = patched(family, dtype) if bits == 8 else ta.patch(stock(family), ta.ApproxConfig(bits=bits))
    given, model = (
        inputs(family, dtype),
        adapted(copy.deepcopy(base), lora(lora_dropout=0.1, use_rslora=True)),
    )
    found = model(**given)[0]
    assert ta.report(model).calls.native_share == 1
    assert_agree(found, on_modules(model)(**given)[0])
    assert Kit.error(found, base(**given)[0]) > 0.1


def test_adapters_are_switched_and_edited_between_calls():
    model = adapted(patched("llama"), lora())
    model.add_adapter("other", lora(r=2, target_modules=["q_proj", "down_proj"], lora_alpha=9))
    twin, seen = on_modules(model.eval()), []

    def layers(each):
        return [module for module in each.modules() if isinstance(module, peft.tuners.lora.Linear)]

    for step in (
        lambda each: None,
        lambda each: each.set_adapter("other"),
        lambda each: each.base_model.set_adapter(["default", "other"]),
        lambda each: [layer.scale_layer(0.5) for layer in layers(each)],
        lambda each: [layer.lora_B["default"].weight.neg_() for layer in layers(each)],
        lambda each: each.base_model.disable_adapter_layers(),
        lambda each: each.base_model.enable_adapter_layers(),
        lambda each: (each.set_adapter("default"), each.delete_adapter("other")),
    ):
        step(model), step(twin)
        seen.append(model(TOKENS).logits)
        assert_agree(seen[-1], twin(TOKENS).logits)
        assert len(seen) == 1 or Kit.error(*seen[-2:]) > 0.03
    assert torch.equal(seen[5], patched("llama")(TOKENS).logits)
    calls = ta.report(model).calls
    assert calls.native_pass == calls.total == 16


def test_decoding_with_an_adapter_gives_the_bits_of_a_prefill():
    model, cache, steps = adapted(patched("llama"), lora()), None, []
    for token in TOKENS[:1].split(1, 1):
        logits, cache = model(token, cache=cache).values()
        steps.append(logits)
    assert torch.equal(torch.cat(steps, 1), model(TOKENS).logits[:1])


@pytest.mark.parametrize(
    ("config", "options", "reason"),
    [
        (lora(use_dora=True), {}, "not a plain LoRA"),
        (lora(lora_bias=True), {}, "not a plain LoRA"),
        (
            peft.IA3Config(target_modules=["v_proj"], feedforward_modules=[], init_ia3_weights=False),
            {},
            "not a plain LoRA",
        ),
        (lora(), {"adapter_names": ["default", "__base__"]}, "has a hook"),
    ],
)
@pytest.mark.filterwarnings("ignore:`lora_bias=True`")
def test_other_adapters_run_on_the_modules(config, options, reason):
    model = adapted(patched("llama"), config)
    assert_agree(*(each(TOKENS, **options).logits for each in (model, on_modules(model))))
    calls = ta.report(model).calls
    assert calls.on_modules == 2 and reason in str(calls)


def test_training_runs_on_the_modules():
    model = adapted(patched("llama"), lora())
    with torch.enable_grad():
        model(TOKENS, labels=TOKENS).loss.backward()
    assert all(each.grad.any() for each in model.parameters() if each.requires_grad)
    assert ta.report(model).calls.reasons == {"gradients are on": 2}
