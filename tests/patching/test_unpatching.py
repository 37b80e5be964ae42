import copy
import pickle
import textwrap

import peft
import pytest
import torch
from forked import forked
from safetensors.torch import load_file, save_file
from torch import nn

import torchapprox as ta


def structure(model):
    parameters = [
        (name, each.shape, each.dtype, each.requires_grad) for name, each in model.named_parameters()
    ]
    return (
        [*map(type, model.modules())],
        parameters,
        model.config._attn_implementation,
        model.all_tied_weights_keys,
    )


@pytest.mark.parametrize("kind", ["gpt2", "gpt_neo", "llama", "mixtral", "bert", "t5"])
@pytest.mark.parametrize("loaded", [False, True])
def test_unpatch_gives_the_dense_model_within_the_patchs_error(kit, kind, loaded, tmp_path):
    model, exact = kit.patched(kind), kit.model(kind)
    if loaded:
        model.save_pretrained(tmp_path)
        model = type(model).from_pretrained(tmp_path)
    patch_error = kit.error(kit.output(model, kind), kit.output(exact, kind))
    assert (model.dequantize() if loaded else ta.unpatch(model)) is model
    assert 0 < kit.error(kit.output(model, kind), kit.output(exact, kind)) < patch_error
    assert structure(model) == structure(exact)
    model.name_or_path = model.config.name_or_path = ""
    assert b"torchapprox" not in pickle.dumps(model)


def test_an_unpatched_model_loads_in_a_process_that_never_imports_us(kit, tmp_path):
    model = ta.unpatch(kit.patched())
    model.save_pretrained(tmp_path / "model")
    program = """
        import sys, torch, transformers
        from safetensors.torch import load_file, save_file
        sys.modules["torchapprox"] = None
        model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])
        save_file({"logits": model(**load_file(sys.argv[2])).logits}, sys.argv[3])
    """
    save_file(kit.inputs("gpt2"), tmp_path / "inputs")
    forked(textwrap.dedent(program), tmp_path / "model", tmp_path / "inputs", tmp_path / "logits")
    assert kit.error(load_file(tmp_path / "logits")["logits"], kit.output(model)) < 1e-5


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
def test_adapters_merge_after_unpatch_and_the_base_stays_frozen(kit):
    config = peft.LoraConfig(target_modules=["c_proj"], init_lora_weights=False)
    model = peft.get_peft_model(kit.patched(), config).eval()
    before = kit.output(model)
    ta.unpatch(model)
    assert all("lora" in name for name, each in model.named_parameters() if each.requires_grad)
    assert kit.error(kit.output(model.merge_and_unload()), before) < 0.03


def test_hooks_dtype_and_freezing_outlast_unpatch_and_it_can_be_patched_again(kit):
    model, calls = kit.patched("llama").bfloat16().requires_grad_(False), []
    model.lm_head.register_forward_hook(lambda *_: calls.append(1))
    kit.output(ta.unpatch(model))
    assert calls == [1]
    assert {(each.dtype, each.requires_grad) for each in model.parameters()} == {(torch.bfloat16, False)}
    assert kit.replaced(ta.patch(model)) == kit.replaced(kit.patched("llama"))


def test_any_module_can_be_unpatched(kit):
    exact = nn.TransformerEncoderLayer(256, 4, 320, batch_first=True).eval()
    model, rows = ta.unpatch(ta.patch(copy.deepcopy(exact))), torch.randn(2, 9, 256)
    assert vars(model).keys() == vars(exact).keys() and model.activation_relu_or_gelu
    assert kit.error(model(rows), exact(rows)) < 0.02
    assert type(ta.unpatch(ta.ApproxLinear(8, 4))) is nn.Linear
    with pytest.raises(TypeError, match="not a str"):
        ta.unpatch("gpt2")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [False, True])
def test_onnx_export_names_unpatch(kit, tmp_path, dynamo):
    if dynamo:
        pytest.importorskip("onnxscript")
    with pytest.raises(RuntimeError, match=r"torchapprox\.unpatch"):
        torch.onnx.export(kit.patched("bert"), (kit.tokens(),), tmp_path / "model.onnx", dynamo=dynamo)


def test_a_state_dict_loads_whichever_layers_each_patch_replaced(kit):
    saver = ta.patch(kit.model("mixtral"), ta.ApproxConfig(include=["*.q_proj", "*.experts.*"]))
    loader = ta.patch(kit.model("mixtral"), ta.ApproxConfig(include="*.o_proj"))
    loader.load_state_dict(saver.state_dict())
    assert kit.replaced(loader) == kit.replaced(saver)
    assert torch.equal(kit.output(loader), kit.output(saver))


@pytest.mark.parametrize("kind", ["gpt2", "llama", "mixtral"])
def test_the_report_gives_the_dense_models_count_of_parameters(kit, kind):
    model, count = kit.patched(kind), kit.model(kind).num_parameters()
    assert ta.report(model).totals["parameters"] == count > model.num_parameters()
