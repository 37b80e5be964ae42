"""A patched model among the tools that wrap, move, trace and train models."""

import copy
import io

import peft
import pytest
import torch
from accelerate import cpu_offload
from transformers import AutoModelForCausalLM

import torchapprox as ta


def test_compile_with_fullgraph_matches_eager(kit):
    model = kit.patched("llama")
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert kit.error(kit.output(compiled), kit.output(model)) < 0.005


@pytest.mark.parametrize("kind", ["gpt2", "opt"])
def test_export_with_a_dynamic_batch_matches_eager(kit, kind):
    model = kit.patched(kind)
    shapes = {"input_ids": {0: torch.export.Dim.DYNAMIC}, "use_cache": None}
    with torch.no_grad():
        program = torch.export.export(
            model, (), {"input_ids": kit.tokens(), "use_cache": False}, dynamic_shapes=shapes
        )
        logits = program.module()(input_ids=kit.tokens(3), use_cache=False).logits
        assert kit.error(logits, model(kit.tokens(3)).logits) < 0.005


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
@pytest.mark.parametrize("cast", ["before", "after"])
def test_other_dtypes(kit, dtype, cast):
    model = ta.patch(kit.model("llama").to(dtype)) if cast == "before" else kit.patched("llama").to(dtype)
    assert len(kit.replaced(model)) == 8
    assert model.dtype == kit.output(model).dtype == dtype
    assert kit.error(kit.output(model), kit.output(kit.model("llama"))) < 0.035


def test_autocast(kit):
    model, exact = kit.patched("llama"), kit.model("llama")
    with torch.autocast("cpu", torch.bfloat16):
        ours, theirs = kit.output(model), kit.output(exact)
    assert ours.dtype == theirs.dtype
    assert kit.error(ours, theirs) < 0.035


def test_to_moves_every_tensor(kit):
    model = kit.patched("llama").to("meta")
    assert all(tensor.is_meta for tensor in (*model.parameters(), *model.buffers()))
    assert model.lm_head(torch.empty(3, 256, device="meta")).shape == (3, 320)


def test_a_pickled_model_is_identical(kit):
    model, file = kit.patched("llama"), io.BytesIO()
    torch.save(model, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert torch.equal(kit.output(loaded), kit.output(model))
    assert ta.report(loaded) == ta.report(model)


def test_gradients_reach_the_input_even_after_a_patch_in_inference_mode(kit):
    def gradient(model):
        embeddings = torch.randn(2, 24, 256, generator=torch.Generator().manual_seed(0)).requires_grad_()
        model(inputs_embeds=embeddings, labels=kit.tokens()).loss.backward()
        return embeddings.grad

    model = kit.model()
    with torch.inference_mode():
        ta.patch(model)
    assert kit.error(gradient(model), gradient(kit.model())) < 0.03


def with_lora(model, targets, **settings):
    torch.manual_seed(2)
    return peft.get_peft_model(model, peft.LoraConfig(target_modules=targets, **settings)).eval()


def test_lora_trains_on_a_patched_model_and_reloads(kit, tmp_path):
    model, tokens = with_lora(kit.patched("llama"), ["q_proj", "v_proj", "gate_proj"]), kit.tokens()
    optimizer = torch.optim.Adam([each for each in model.parameters() if each.requires_grad], lr=0.01)
    losses = []
    for _ in range(8):
        loss = model(tokens, labels=tokens).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.3
    with torch.no_grad():
        assert model(tokens, labels=tokens).loss < losses[0] - 0.3
    model.save_pretrained(tmp_path)
    assert torch.equal(
        kit.output(peft.PeftModel.from_pretrained(kit.patched("llama"), tmp_path)), kit.output(model)
    )


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
@pytest.mark.parametrize("order", ["patch first", "adapters first"])
@pytest.mark.parametrize("dora", [False, True])
def test_adapters_take_effect_before_the_activation(kit, order, dora):
    exact = with_lora(kit.model(), ["c_fc", "c_proj"], init_lora_weights=False, use_dora=dora)
    if order == "patch first":
        model = with_lora(kit.patched(), ["c_fc", "c_proj"], init_lora_weights=False, use_dora=dora)
        peft.set_peft_model_state_dict(model, peft.get_peft_model_state_dict(exact))
    else:
        model = ta.patch(copy.deepcopy(exact))
    assert kit.error(kit.output(exact), kit.output(kit.model())) > 0.2
    assert kit.error(kit.output(model), kit.output(exact)) < 0.03


@pytest.mark.parametrize("safe", [False, True])
def test_a_merge_raises_and_keeps_the_adapters(kit, safe):
    model = with_lora(kit.patched("llama"), ["q_proj", "up_proj"], init_lora_weights=False)
    before = kit.output(model)
    with pytest.raises((RuntimeError, TypeError, AttributeError), match="ApproxLinear"):
        model.merge_and_unload(safe_merge=safe)
    assert torch.equal(kit.output(model), before)


def test_wide_adapters_stay_trainable_and_the_unloaded_model_saves(kit, tmp_path):
    model = ta.patch(with_lora(kit.model("llama"), ["q_proj"], r=256), ta.ApproxConfig(include="*_proj"))
    assert len(kit.replaced(model)) == 7
    assert not any("lora" in name for name in kit.notes(model))
    base = model.unload()
    base.save_pretrained(tmp_path)
    assert torch.equal(kit.output(AutoModelForCausalLM.from_pretrained(tmp_path)), kit.output(base))


def on_disk(folder, **more):
    parts = [
        "lm_head",
        *(
            f"model.decoder.{name}"
            for name in ("embed_tokens", "embed_positions", "final_layer_norm", "layers.0")
        ),
    ]
    placement = {**dict.fromkeys(parts, "cpu"), "model.decoder.layers.1": "disk"}
    return AutoModelForCausalLM.from_pretrained(
        folder, device_map=placement, offload_folder=folder / "offload", **more
    )


@pytest.mark.filterwarnings("ignore:Attempting to save")
@pytest.mark.parametrize("way", ["patch", "while loading", "saved", "saved with its buffers", "cpu_offload"])
def test_an_offloaded_model_gives_the_in_memory_result(kit, way, tmp_path):
    expected = kit.patched("opt")
    (expected if way.startswith("saved") else kit.model("opt")).save_pretrained(tmp_path)
    if way == "cpu_offload":
        model = ta.patch(cpu_offload(kit.model("opt"), "cpu"))
    elif way == "patch":
        model = ta.patch(on_disk(tmp_path))
    else:
        more = {"quantization_config": ta.ApproxConfig()} if way == "while loading" else {}
        model = on_disk(tmp_path, offload_buffers=way.endswith("buffers"), **more)
    assert model.model.decoder.layers[1].final_layer_norm.weight.is_meta
    assert kit.replaced(model) == kit.replaced(expected)
    # An offloaded block runs on its modules, and so does every block under a global hook.
    with torch.nn.modules.module.register_module_forward_hook(lambda *_: None):
        assert torch.equal(kit.output(model), kit.output(expected))
    assert kit.error(kit.output(model), kit.output(kit.model("opt"))) < 0.03
    assert ta.report(model).totals == ta.report(expected).totals
    if way != "cpu_offload":
        model.save_pretrained(tmp_path / "again")
        kit.assert_same_state(AutoModelForCausalLM.from_pretrained(tmp_path / "again"), expected)
