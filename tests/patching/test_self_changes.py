"""Calibration runs the user's model, and must leave it as it was."""

import copy

import pytest
import torch
from torch import nn
from transformers import RwkvConfig, RwkvForCausalLM

import torchapprox as ta
from torchapprox.checkpoints.convert import convert


@pytest.mark.parametrize("way", ["patch", "run, then patch", "convert"])
def test_rwkv_which_rescales_its_weights_round_trips(kit, way, tmp_path):
    sizes = {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 2, "vocab_size": 320}
    exact = RwkvForCausalLM(RwkvConfig(**sizes, rescale_every=1)).eval()
    for block in exact.rwkv.blocks:
        block.attention.output.weight.data.normal_(std=0.05)
        block.feed_forward.value.weight.data.normal_(std=0.05)
    model, batches = copy.deepcopy(exact), [kit.tokens(8, 16)]
    if way == "convert":
        model.save_pretrained(tmp_path / "dense")
        convert(tmp_path / "dense", tmp_path / "out", calibration=batches, progress=False)
    elif way == "run, then patch":
        kit.output(model)
    patched = kit.output(ta.patch(model, calibration=batches))
    if way != "convert":
        model.save_pretrained(tmp_path / "out")
    assert "changes its weight" in kit.notes(model)["rwkv.blocks.1.attention.output"]
    assert torch.equal(kit.output(RwkvForCausalLM.from_pretrained(tmp_path / "out")), patched)
    assert torch.equal(kit.output(model), patched)
    assert kit.error(patched, kit.output(exact)) < 0.05


class Restless(nn.Module):
    def __init__(self, change):
        super().__init__()
        self.changing, self.steady = nn.Linear(256, 256), nn.Linear(256, 256)
        self.register_buffer("calls", torch.zeros(()))
        self.change, self.ready = change, False

    def forward(self, rows):
        self.calls += 1
        if not self.ready:
            self.change(self.changing)
            self.ready = True
        return self.steady(self.changing(rows))


@pytest.mark.parametrize(
    "change",
    [
        lambda layer: layer.weight.data[3:].mul_(2),
        lambda layer: setattr(layer.weight, "data", layer.weight.data * 2),
        lambda layer: setattr(layer, "weight", nn.Parameter(layer.weight * 2)),
    ],
)
@pytest.mark.parametrize("fails", [False, True])
def test_what_a_model_does_to_itself_is_undone(kit, change, fails):
    model, rows = Restless(change), torch.randn(200, 256)
    exact = copy.deepcopy(model)
    if fails:
        with pytest.raises(TypeError, match="tokenize"):
            ta.patch(model, calibration=[rows, "text"])
    else:
        assert kit.replaced(ta.patch(model, calibration=[rows])) == ["steady"]
    assert not model.ready and model.calls == 0
    assert torch.equal(model.changing.weight, exact.changing.weight)
    assert kit.error(model(rows), exact(rows)) < 0.02
