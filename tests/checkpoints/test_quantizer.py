import json
import shutil
from pathlib import Path

import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import load_file, save_file
from torch import nn
from transformers import AutoModel, AutoModelForCausalLM

import torchapprox as ta

LAYER = "transformer.h.1.mlp.c_fc"


@pytest.fixture(scope="module")
def saved(kit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    kit.patched().save_pretrained(folder)
    return folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "copy")


def edit_config(folder, change):
    config = json.loads((folder / "config.json").read_text())
    change(config["quantization_config"])
    (folder / "config.json").write_text(json.dumps(config))


def edit_tensors(folder, change):
    tensors = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    change(tensors)
    (folder / "model.safetensors").unlink()  # an earlier load may still map it
    save_file(tensors, folder / "model.safetensors")


def own_tensors(tensors):
    return sorted(name for name in tensors if name.startswith(LAYER) and not name.endswith(".weight"))


@pytest.mark.parametrize(
    "kind", ["gpt2", "opt", "gpt_neo", "llama", "mixtral", "bert", "vit", "t5", "bart", "whisper"]
)
def test_a_sharded_round_trip_is_identical_and_runs_no_calibration(kit, kind, tmp_path, monkeypatch):
    model = kit.patched(kind)
    model.save_pretrained(tmp_path, max_shard_size="300kB")
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    monkeypatch.delattr("torchapprox.patching.apply.calibrate")
    loaded, info = type(model).from_pretrained(tmp_path, output_loading_info=True)
    assert not any(info.values())
    loaded.tie_weights()
    assert torch.equal(kit.output(loaded, kind), kit.output(model, kind))
    assert ta.report(loaded) == ta.report(model)


def test_a_loaded_model_saves_again(kit, saved, tmp_path):
    AutoModelForCausalLM.from_pretrained(saved).save_pretrained(tmp_path)
    for name in ("config.json", "model.safetensors"):
        assert (tmp_path / name).read_bytes() == (saved / name).read_bytes()


def test_from_pretrained_patches_while_loading(kit, tmp_path):
    kit.model().save_pretrained(tmp_path / "exact")
    config = ta.ApproxConfig()
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "exact", quantization_config=config)
    kit.assert_same_state(model, kit.patched())
    assert config.to_dict() == ta.ApproxConfig().to_dict()
    model.save_pretrained(tmp_path / "patched")
    assert torch.equal(
        kit.output(AutoModelForCausalLM.from_pretrained(tmp_path / "patched")), kit.output(model)
    )


def test_a_checkpoint_loads_without_its_head_or_with_another(kit, saved):
    expected = kit.output(kit.patched().transformer)
    body, info = AutoModel.from_pretrained(saved, output_loading_info=True)
    assert torch.equal(kit.output(body), expected)
    assert not info["missing_keys"]
    classifier = transformers.AutoModelForSequenceClassification.from_pretrained(saved)
    assert torch.equal(kit.output(classifier.transformer), expected)


def test_a_model_whose_body_alone_was_patched_round_trips(kit, tmp_path):
    model = kit.model()
    ta.patch(model.transformer)
    model.save_pretrained(tmp_path)
    assert torch.equal(kit.output(AutoModelForCausalLM.from_pretrained(tmp_path)), kit.output(model))


def test_a_model_of_which_one_block_was_patched_round_trips(kit, tmp_path):
    model = kit.model()
    ta.patch(model.transformer.h[0], ta.ApproxConfig(fuse=False))
    model.save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert len(kit.replaced(loaded)) == 4
    assert torch.equal(kit.output(loaded), kit.output(model))


def test_an_exact_model_that_shares_its_config_with_a_patched_one_still_loads(kit, tmp_path):
    exact = kit.model()
    ta.patch(type(exact)(exact.config))
    exact.save_pretrained(tmp_path)
    assert "torchapprox" not in (tmp_path / "config.json").read_text()
    exact.config.save_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="weights are dense"):
        loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert kit.error(kit.output(loaded), kit.output(exact)) < 1e-5


def test_the_published_layer_round_trips(kit, tmp_path):
    config = ta.ApproxConfig.first_order(s=2, overrides={"*.c_fc": {"method": "circulant"}})
    model = ta.patch(kit.model(), config)
    model.save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert loaded.config.quantization_config == config
    assert torch.equal(kit.output(loaded), kit.output(model))


def test_loading_in_16_bits_keeps_the_codes(kit, saved):
    model = AutoModelForCausalLM.from_pretrained(saved, dtype=torch.bfloat16)
    assert torch.equal(kit.output(model), kit.output(kit.patched().bfloat16()))
    assert kit.output(model.float()).dtype == torch.float32


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate, self.up = nn.Linear(256, 300), nn.Linear(256, 300)

    def forward(self, values):
        return self.gate(values).sigmoid() * self.up(values)


@pytest.mark.parametrize("calibrated", ["saver", "loader", "both"])
def test_a_custom_model_round_trips_through_its_state_dict(calibrated, tmp_path):
    def build(role):
        return ta.patch(
            Gated(), calibration=[torch.randn(200, 256) + 3] if calibrated in (role, "both") else None
        )

    model, other, values = build("saver"), build("loader"), torch.randn(5, 256)
    other(values)
    save_file(model.state_dict(), tmp_path / "state.safetensors")
    other.load_state_dict(load_file(tmp_path / "state.safetensors"))
    assert torch.equal(other(values), model(values))


def test_dense_and_patched_states_never_pass_for_each_other():
    patched = ta.patch(Gated())
    with pytest.raises(RuntimeError, match=r"size mismatch for gate\.weight"):
        Gated().load_state_dict(patched.state_dict(), strict=False)
    with pytest.raises(ValueError, match=r"dense gate\.weight"):
        patched.load_state_dict(Gated().state_dict(), strict=False)


def test_a_truncated_file_is_named(folder):
    path = folder / "model.safetensors"
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"model\.safetensors is truncated"):
        AutoModelForCausalLM.from_pretrained(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda config: config.update(format_version=6), "format version 6.*upgrade"),
        (lambda config: config.update(sparsity=2), "does not know.*sparsity"),
        (lambda config: config.pop("manifest"), "manifest is None"),
        (lambda config: config["manifest"]["layers"].pop("lm_head"), "lists 8 .* hold 9.* lm_head"),
        (lambda config: config["manifest"]["layers"][LAYER]["layer"].update(in_features=320), LAYER),
    ],
)
def test_a_newer_or_damaged_config_is_named(folder, change, message):
    edit_config(folder, change)
    with pytest.raises(ValueError, match=message):
        AutoModelForCausalLM.from_pretrained(folder)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda tensor: tensor[:-1], r"must be .*, not torch.int8 \(19, "),
        (lambda tensor: tensor.float(), "float32"),
        (lambda tensor: tensor.flip(0), "checksum"),
        (lambda tensor: None, "has no"),
    ],
)
def test_a_damaged_tensor_is_named(folder, damage, message):
    def change(tensors):
        name = max(own_tensors(tensors), key=lambda name: tensors[name].numel())
        if (damaged := damage(tensors.pop(name))) is not None:
            tensors[name] = damaged

    edit_tensors(folder, change)
    with pytest.raises(ValueError, match=f"{LAYER}.*{message}"):
        AutoModelForCausalLM.from_pretrained(folder)


JSON_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 300)
    | st.integers()
    | st.floats()
    | st.text(max_size=4)
    | st.sampled_from(["svd", "circulant", "drop", "online"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)


def places(value):
    """Every (container, key) inside a JSON value."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@settings(max_examples=120)
@given(data=st.data())
def test_a_fuzzed_checkpoint_loads_right_or_raises_a_value_error(kit, saved, tmp_path_factory, data):
    folder = shutil.copytree(saved, tmp_path_factory.getbasetemp() / "fuzzed")

    def change_config(config):
        layers = config["manifest"]["layers"]
        others = {id(value) for name in layers if name != LAYER for value, _ in places(layers[name])}
        spots = [
            place for place in places(config) if id(place[0]) not in others and place[1] != "quant_method"
        ]
        container, key = spots[data.draw(st.integers(0, len(spots) - 1))]
        if data.draw(st.integers(0, 4)) == 0:
            del container[key]
        else:
            container[key] = data.draw(JSON_VALUES)

    def change_tensors(tensors):
        name = data.draw(
            st.sampled_from([name for name in own_tensors(tensors) if not name.endswith("bias")])
        )
        shape = data.draw(st.just(tensors[name].shape) | st.lists(st.integers(0, 70), max_size=3))
        dtype = data.draw(st.sampled_from([tensors[name].dtype, torch.int64, torch.uint8, torch.float16]))
        tensors[name] = torch.full(shape, data.draw(st.integers(0, 127)), dtype=dtype)

    def change_bytes(path):
        content = bytearray(path.read_bytes())
        header_end = 8 + int.from_bytes(content[:8], "little")
        start = content.index(f'"{LAYER}'.encode())
        position = data.draw(st.integers(0, 8) | st.integers(content.index(b":", start), header_end - 1))
        path.write_bytes(content[:position] + content[position + data.draw(st.integers(1, 9)) :])

    try:
        target = data.draw(st.sampled_from(["config", "config", "config", "tensors", "bytes"]))
        if target == "bytes":
            change_bytes(folder / "model.safetensors")
        else:
            edit_config(folder, change_config) if target == "config" else edit_tensors(folder, change_tensors)
        try:
            model = AutoModelForCausalLM.from_pretrained(folder)
        except ValueError as error:
            assert len(str(error)) > 10
        else:
            assert (
                kit.error(kit.output(model), kit.output(kit.patched())) < 0.01
            )  # fuse may have been turned off
    finally:
        shutil.rmtree(folder)


def test_a_checkpoint_of_format_version_1_still_gives_its_logits(kit, kernel):
    """The folder is never written again. It holds an int8, a low-rank and an online layer."""
    folder = Path(__file__).parent / "checkpoint_v1"
    expected = json.loads((folder / "expected.json").read_text())
    model = AutoModelForCausalLM.from_pretrained(folder)
    assert [layer.method for layer in ta.report(model).replaced] == expected["methods"]
    with torch.no_grad():
        logits = model(torch.tensor([expected["tokens"]])).logits[0]
    assert kit.error(logits, torch.tensor(expected["logits"])) < 0.005
