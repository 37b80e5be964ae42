"""Files that earlier releases wrote. They are never written again, and their layers are only 32 wide."""

import copy
import pickle
from functools import partial
from pathlib import Path

import peft
import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM, AutoModelForImageClassification

import torchapprox as ta

RELEASED = Path(__file__).parent / "release_0_1"
FORMAT_2 = Path(__file__).parent / "pickles_v2"
FORMAT_3 = Path(__file__).parent / "checkpoint_v3"
FORMAT_4 = Path(__file__).parent / "checkpoint_v4"
FORMAT_5 = Path(__file__).parent / "checkpoint_v5"
# The same models from the release before it, which left convolutions and torch's attention exact.
EXACT_CONVOLUTIONS = Path(__file__).parent / "exact_convolutions"


def error(kit, model, name, folder=RELEASED):
    with torch.no_grad():
        found = model(torch.arange(3, 19)[None])[0][0]
    return kit.error(found, load_file(folder / "expected.safetensors")[name])


def test_a_pickled_model_runs_saves_and_unpatches(kit, tmp_path):
    model = torch.load(RELEASED / "gpt2.pickle", weights_only=False)
    assert error(kit, model, "gpt2") < 0.005
    model.save_pretrained(tmp_path / "patched")
    assert error(kit, AutoModelForCausalLM.from_pretrained(tmp_path / "patched"), "gpt2") < 0.005
    ta.unpatch(model).save_pretrained(tmp_path / "dense")
    dense = AutoModelForCausalLM.from_pretrained(tmp_path / "dense")
    assert [*map(type, model.modules())] == [*map(type, dense.modules())]
    assert model.lm_head.weight is model.transformer.wte.weight
    assert error(kit, dense, "gpt2") < 0.02


@pytest.mark.parametrize("kind", ["mixtral", "falcon"])
def test_a_state_dict_loads_although_more_layers_are_replaced_now(kit, kind, monkeypatch):
    monkeypatch.setattr("torchapprox.patching.select.selection.MIN_WIDTH", 32)
    model = ta.patch(AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(RELEASED / f"{kind}.json")))
    state = load_file(RELEASED / f"{kind}.safetensors")
    assert len(kit.replaced(model)) > sum(key.endswith(".header") for key in state)
    model.eval().load_state_dict(state)
    assert error(kit, model, kind) < 0.005


def test_an_adapter_whose_file_holds_codes_loads(kit):
    base = AutoModelForCausalLM.from_pretrained(RELEASED / "adapter" / "base")
    model = peft.PeftModel.from_pretrained(base, RELEASED / "adapter")
    assert error(kit, model, "adapter", RELEASED / "adapter") < 0.02


def test_a_checkpoint_whose_codes_transformers_joined_loads(kit):
    model = AutoModel.from_pretrained(RELEASED / "nomic_bert")
    assert len(kit.replaced(model)) == 7
    assert error(kit, model, "nomic_bert") < 0.005


def test_a_checkpoint_with_experts_and_stored_names_loads(kit):
    folder = Path(__file__).parent / "checkpoint_experts"
    model = AutoModelForCausalLM.from_pretrained(folder)
    assert len(kit.replaced(model)) == 9
    assert error(kit, model, "mixtral", folder) < 0.005


@pytest.mark.parametrize("kind", ["tied", "untied"])
def test_format_two_loads_with_its_rotation_head_and_budget(kit, kind):
    folder = Path(__file__).parent / "checkpoint_v2"
    model = AutoModelForCausalLM.from_pretrained(folder / kind)
    assert len(kit.replaced(model)) == 8
    assert error(kit, model, kind, folder) < 0.005
    assert (ta.report(model).kl is not None) == (kind == "tied")


@pytest.mark.parametrize("kind", ["tied", "untied"])
def test_format_three_loads_with_its_widths_and_tables(kit, kernel, kind):
    model = AutoModelForCausalLM.from_pretrained(FORMAT_3 / kind)
    assert {layer.bits for layer in ta.report(model).replaced} == {4, 5, 8}
    assert (model.lm_head.codes is model.model.embed_tokens.codes) == (kind == "tied")
    assert error(kit, model, kind, FORMAT_3) < 0.005


@torch.no_grad()
def test_format_four_loads_with_its_rounded_cache_and_skipped_padding(kit, kernel):
    model = AutoModelForCausalLM.from_pretrained(FORMAT_4)
    settings = model.config.quantization_config
    assert (settings.cache_bits, settings.skip_padding, len(kit.replaced(model))) == (8, True, 8)
    ids = torch.tensor([[3, 4, 5, 6], [0, 0, 7, 8]])
    assert isinstance(model(ids).cache, ta.ApproxCache)
    if ta.kernel_name() == "torch":  # the modules attend in floats, so only a cache is rounded
        assert error(kit, partial(model, use_cache=False), "unrounded", FORMAT_4) < 0.005
    else:
        assert error(kit, model, "rounded", FORMAT_4) < 0.005
        hidden = model.model(ids, attention_mask=ids > 0, use_cache=False).last_hidden_state
        assert torch.equal(hidden.any(-1), ids > 0)


def test_a_model_pickled_in_format_three_runs_and_unpatches(kit):
    model = torch.load(FORMAT_3 / "gemma.pickle", weights_only=False)
    assert error(kit, model, "gemma", FORMAT_3) < 0.005
    assert error(kit, ta.unpatch(model), "gemma", FORMAT_3) < 0.02
    assert model.lm_head.weight is model.model.embed_tokens.weight


@pytest.mark.parametrize("kind", ["llama", "gpt2", "gpt_neo", "bert", "mixtral"])
def test_a_model_pickled_in_format_two_runs_saves_and_unpatches(kit, kind, tmp_path):
    model = torch.load(FORMAT_2 / f"{kind}.pickle", weights_only=False)
    limit = 0.02 if model.dtype == torch.bfloat16 else 0.005  # the Llama
    assert kit.replaced(model) and error(kit, model, kind, FORMAT_2) < limit
    assert error(kit, copy.deepcopy(model), kind, FORMAT_2) < limit
    assert len(ta.report(model).replaced) == len(kit.replaced(model))
    if model.can_generate():
        assert model.generate(torch.arange(3, 9)[None], min_new_tokens=3, max_new_tokens=3).shape == (1, 9)
    model.load_state_dict(model.state_dict())
    model.save_pretrained(tmp_path / "patched")
    assert error(kit, model.from_pretrained(tmp_path / "patched"), kind, FORMAT_2) < limit
    ta.unpatch(model).save_pretrained(tmp_path / "dense")
    dense = model.from_pretrained(tmp_path / "dense")
    assert [*map(type, model.modules())] == [*map(type, dense.modules())]
    assert model.config._attn_implementation == dense.config._attn_implementation
    assert b"torchapprox" not in pickle.dumps(model)
    assert error(kit, dense, kind, FORMAT_2) < 0.02


def test_a_state_dict_of_format_two_loads(kit, monkeypatch):
    monkeypatch.setattr("torchapprox.patching.select.selection.MIN_WIDTH", 32)
    model = ta.patch(AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(FORMAT_2 / "opt.json")))
    model.eval().load_state_dict(load_file(FORMAT_2 / "opt.safetensors"))
    assert error(kit, model, "opt", FORMAT_2) < 0.005


def test_layers_a_config_a_report_and_statistics_pickled_in_format_two_work(kit):
    saved = torch.load(FORMAT_2 / "values.pickle", weights_only=False)
    for layer, expected in zip(saved["layers"], saved["outputs"], strict=True):
        assert kit.error(layer(saved["rows"]), expected) < 0.005
    assert saved["config"] == ta.ApproxConfig(k=4, exclude="lm_head")
    assert saved["report"].totals["replaced"] == 7
    assert ta.ApproxLinear.from_linear(torch.nn.Linear(32, 32), calibration=saved["statistics"]).calibrated
    assert kit.error(saved["approximation"] @ saved["rows"].T, saved["product"]) < 1e-5


def count(model, kind):
    return sum(isinstance(module, kind) for module in model.modules())


@torch.no_grad()
@pytest.mark.parametrize(("folder", "convs", "linears"), [(FORMAT_5, 3, 12), (EXACT_CONVOLUTIONS, 0, 8)])
def test_convolutions_and_attention_load_as_they_were_saved(kit, kernel, folder, convs, linears):
    pixels, expected = (
        torch.arange(768.0).sin().view(1, 3, 16, 16),
        load_file(folder / "expected.safetensors"),
    )
    resnet = AutoModelForImageClassification.from_pretrained(folder / "resnet")
    siglip = AutoModel.from_pretrained(folder / "siglip")
    assert (count(resnet, ta.ApproxConv), count(siglip, ta.ApproxLinear)) == (convs, linears)
    assert kit.error(resnet(pixels).logits, expected["resnet"]) < 0.005
    assert kit.error(siglip(pixels).pooler_output, expected["siglip"]) < 0.005


@torch.no_grad()
@pytest.mark.parametrize(("folder", "convs", "linears"), [(FORMAT_5, 1, 6), (EXACT_CONVOLUTIONS, 0, 2)])
def test_a_model_of_torchs_layers_loads_from_a_pickle_and_a_state(kit, folder, convs, linears, monkeypatch):
    monkeypatch.setattr("torchapprox.patching.select.selection.MIN_WIDTH", 32)
    monkeypatch.setattr("torchapprox.patching.select.selection.conv_is_no_faster", lambda *_: None)
    layer = nn.TransformerEncoderLayer(32, 2, 32, batch_first=True)
    fresh = ta.patch(nn.Sequential(layer, nn.ZeroPad2d((0, 0, 0, 11)), nn.Conv1d(16, 16, 2)).eval())
    assert len(ta.report(fresh).replaced) == 7
    fresh.load_state_dict(load_file(folder / "own.safetensors"))
    tokens, wanted = (
        torch.arange(160.0).sin().view(1, 5, 32),
        load_file(folder / "expected.safetensors")["own"],
    )
    for model in (fresh, torch.load(folder / "own.pickle", weights_only=False)):
        assert (count(model, ta.ApproxConv), count(model, ta.ApproxLinear)) == (convs, linears)
        assert kit.error(model(tokens), wanted) < 0.005
        assert kit.error(ta.unpatch(model)(tokens), wanted) < 0.02
