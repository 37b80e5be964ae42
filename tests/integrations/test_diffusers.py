"""Libraries that cannot load replaced layers say so at the save, and the ways that they give work."""

import pytest
import safetensors.torch
import torch
from diffusers import DiTTransformer2DModel
from huggingface_hub import PyTorchModelHubMixin

import torchapprox as ta


def dit():
    sizes = {"num_attention_heads": 4, "attention_head_dim": 64, "sample_size": 8, "num_embeds_ada_norm": 10}
    return DiTTransformer2DModel(num_layers=2, **sizes).eval()


@torch.no_grad()
def denoise(model):
    latents = torch.randn(2, 4, 8, 8, generator=torch.Generator().manual_seed(0))
    return model(latents, timestep=torch.tensor([3, 500]), class_labels=torch.tensor([1, 2])).sample


def test_the_save_is_refused_with_ways_that_work(kit, tmp_path):
    model = dit()
    exact = denoise(model)
    patched = denoise(ta.patch(model))
    assert kit.replaced(model) and kit.error(patched, exact) < 0.02
    with pytest.raises(ValueError, match=r"save_file\(model.state_dict.*ta.unpatch"):
        model.save_pretrained(tmp_path / "model")
    assert not list(tmp_path.iterdir())

    safetensors.torch.save_file(model.state_dict(), tmp_path / "state")
    fresh = ta.patch(dit())
    fresh.load_state_dict(safetensors.torch.load_file(tmp_path / "state"))
    assert torch.equal(denoise(fresh), patched)

    ta.unpatch(model).save_pretrained(tmp_path / "model")
    assert kit.error(denoise(DiTTransformer2DModel.from_pretrained(tmp_path / "model")), exact) < 0.02


def test_a_model_with_the_hubs_mixin_warns_with_a_way_that_works(tmp_path):
    class Stack(torch.nn.Module, PyTorchModelHubMixin):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(256, 256)

    model, fresh, rows = ta.patch(Stack()), ta.patch(Stack()), torch.randn(3, 256)
    with pytest.warns(UserWarning, match="load_state_dict"):
        model.save_pretrained(tmp_path)
    fresh.load_state_dict(safetensors.torch.load_file(tmp_path / "model.safetensors"))
    assert torch.equal(fresh.layer(rows), model.layer(rows))
