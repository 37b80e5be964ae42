"""A program under `run --patch` that loads other weights into the model."""

import copy
import json

import pytest
import torch

import torchapprox as ta
from torchapprox_launcher.run import PATCH_VARIABLE

CACHED = "from the cache"


def fine_tuned(kit, kind, **changes):
    """Only its matrices differ, as after a merged adapter."""
    model = kit.model(kind, **changes)
    for name, parameter in model.named_parameters():
        if parameter.ndim > 1 and not name.endswith("gate.weight"):
            parameter.data += torch.randn_like(parameter) * parameter.std()
    return model


@pytest.mark.parametrize(
    ("kind", "changes", "bits"),
    [("gpt2", {"n_layer": 1, "vocab_size": 4096}, 5), ("mixtral", {}, 8)],
)
def test_fine_tuned_weights_are_loaded_or_refused(
    kit, load, tmp_path, monkeypatch, capsys, kind, changes, bits
):
    monkeypatch.setenv(PATCH_VARIABLE, json.dumps({"bits": bits}))
    kit.model(kind, **changes).save_pretrained(tmp_path / "base")
    base, tuned = load(tmp_path / "base")[0], fine_tuned(kit, kind, **changes)
    whole = torch.nn.ModuleDict({"part": base})
    saved, own = torch.nn.ModuleDict({"part": tuned}).state_dict(), whole.state_dict()
    shapes = [{name: each.shape for name, each in model.named_parameters()} for model in (base, tuned)]
    assert shapes[0] == shapes[1] and {*map(type, base.parameters())} == {torch.nn.Parameter}

    same_shapes = {key: value for key, value in saved.items() if value.shape == own[key].shape}
    one_block = {key: value for key, value in saved.items() if "attn" in key}
    for state in (same_shapes, own | same_shapes, one_block):
        with pytest.raises(ValueError, match="unfiltered, or save them with save_pretrained"):
            whole.load_state_dict(state, strict=False)
    with pytest.raises(RuntimeError, match=r"read-only.*run --patch"):
        for name, parameter in copy.deepcopy(whole).named_parameters():
            parameter.data.copy_(saved[name])

    expected = ta.patch(copy.deepcopy(tuned), ta.ApproxConfig(bits=bits))
    assert (
        kit.error(kit.output(expected), kit.output(tuned))
        < 0.2
        < kit.error(kit.output(base), kit.output(tuned))
    )
    by_name = {key: value for key, value in saved.items() if key in own}
    for is_second, state in enumerate((by_name, own | by_name)):
        model = copy.deepcopy(whole)
        model.load_state_dict(state)
        assert torch.equal(kit.output(model.part), kit.output(expected))
        assert (CACHED in capsys.readouterr().err) == is_second


def test_a_patched_state_a_part_and_an_adapter_still_load_and_the_model_compiles(kit, load, source):
    import peft

    model, other = load(source)[0], ta.patch(fine_tuned(kit, "llama"))
    model.load_state_dict(model.state_dict())
    model.load_state_dict({"model.norm.weight": torch.zeros(256)}, strict=False)
    assert not kit.output(model).any()
    model.load_state_dict(other.state_dict())
    assert torch.equal(kit.output(model), kit.output(other))
    sizes = torch.compile(lambda x: x + next(model.parameters()).numel(), fullgraph=True, backend="eager")
    assert sizes(torch.zeros(())) == 320 * 256
    ours, theirs = (
        peft.get_peft_model(each, peft.LoraConfig(init_lora_weights=False)) for each in (model, other)
    )
    peft.set_peft_model_state_dict(ours, peft.get_peft_model_state_dict(theirs))
    assert torch.equal(kit.output(ours), kit.output(theirs))
