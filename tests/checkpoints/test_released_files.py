"""Files that earlier releases wrote. They are never written again, and their layers are only 32 wide."""

from pathlib import Path

import peft
import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM

import torchapprox as ta

RELEASED = Path(__file__).parent / "release_0_1"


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
