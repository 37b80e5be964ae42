"""Whole models with fewer bits, and with rounded embedding tables."""

import copy
import functools
import io
import json
import pickle
import sys

import peft
import pytest
import torch
import transformers
from kit import Kit
from safetensors.torch import load_file, save_file
from torch import nn

import torchapprox as ta
from torchapprox.checkpoints.convert import convert
from torchapprox.nn.embedding import ApproxEmbedding
from torchapprox.patching import progress

LARGE = {"vocab_size": 4096}
TIED = {**LARGE, "tie_word_embeddings": True}


@functools.cache
def _patched(kind, bits, tied):
    return ta.patch(
        Kit().model(kind, **(TIED if tied else LARGE)), ta.ApproxConfig(bits=bits, embeddings=True)
    )


def patched(kind="llama", bits=4, tied=True):
    return copy.deepcopy(_patched(kind, bits, tied))


def widths(model):
    return {layer.name: layer.bits for layer in ta.report(model).replaced}


def reloaded(model, folder, kind=None):
    model.save_pretrained(folder)
    loaded, info = (kind or type(ta.unpatch(copy.deepcopy(model)))).from_pretrained(
        folder, output_loading_info=True
    )
    assert not info["missing_keys"]
    return loaded


def test_each_bit_halves_the_error_and_blocks_stay_native(kit):
    exact = kit.output(kit.model("llama", **TIED))
    errors = {bits: kit.error(kit.output(patched(bits=bits)), exact) for bits in (4, 5, 8)}
    assert errors[4] < 0.2 and errors[5] < 0.62 * errors[4] and errors[8] < 0.5 * errors[5]
    model = patched()
    assert {*widths(model).values()} == {4, 8} and widths(model)["lm_head"] == 8
    assert ta.report(model).notes == ta.report(patched(bits=8)).notes
    on_modules = ta.patch(kit.model("llama", **TIED), ta.ApproxConfig(bits=4, fuse=False))
    assert kit.error(kit.output(model), kit.output(on_modules)) < 0.01


@pytest.mark.parametrize("bits", [3, 6, 16, 4.0, True, "4", None])
def test_other_widths_are_refused_with_the_choices(bits):
    for settings in ({"bits": bits}, {"overrides": {"*": {"bits": bits}}}):
        with pytest.raises(ValueError, match="bits must be one of 4, 5, 8"):
            ta.ApproxConfig(**settings)


def test_settings_and_their_format():
    assert [ta.ApproxConfig(bits=bits).embeddings for bits in (4, 5, 8)] == [True, True, False]
    for config in (ta.ApproxConfig(bits=5, embeddings=False), ta.ApproxConfig(overrides={"*": {"bits": 4}})):
        assert (
            config.to_dict()["format_version"] == 3 and ta.ApproxConfig.from_dict(config.to_dict()) == config
        )
    assert ta.ApproxConfig().to_dict()["format_version"] == 2 and "bits" not in ta.ApproxConfig().to_dict()
    with pytest.raises(ValueError, match="needs the default layer"):
        ta.ApproxConfig.first_order(bits=4)
    with pytest.raises(ValueError, match="embeddings must be True or False"):
        ta.ApproxConfig(embeddings="yes")


def test_overrides_mix_widths_and_reach_the_head(kit, tmp_path):
    overrides = {"*.k_proj": {"bits": 8}, "*.up_proj": {"bits": 5}, "lm_head": {"bits": 5}}
    model = ta.patch(kit.model("llama", **TIED), ta.ApproxConfig(bits=4, overrides=overrides))
    found = {name.rpartition(".")[2]: bits for name, bits in widths(model).items()}
    assert [found[name] for name in ("q_proj", "k_proj", "up_proj", "lm_head", "embed_tokens")] == [
        4,
        8,
        5,
        5,
        8,
    ]
    assert kit.error(kit.output(model), kit.output(kit.model("llama", **TIED))) < 0.2
    assert torch.equal(kit.output(reloaded(model, tmp_path)), kit.output(model))


def test_experts_take_fewer_bits(kit, tmp_path):
    model = ta.patch(kit.model("mixtral"), ta.ApproxConfig(bits=5))
    assert {bits for name, bits in widths(model).items() if "experts" in name} == {5}
    assert kit.error(kit.output(model), kit.output(kit.model("mixtral"))) < 0.15
    assert torch.equal(kit.output(reloaded(model, tmp_path)), kit.output(model))
    assert kit.error(kit.output(model), kit.output(ta.unpatch(copy.deepcopy(model)))) < 0.05


@pytest.mark.parametrize(
    ("kind", "tied"), [("llama", True), ("llama", False), ("bart", True), ("bert", True), ("t5", True)]
)
def test_a_shared_weight_is_held_and_saved_once_and_tied_again_when_dense(kit, tmp_path, kind, tied):
    dense, model = kit.model(kind, **(TIED if tied else LARGE)), patched(kind, 5, tied)
    loaded = reloaded(model, tmp_path)
    assert torch.equal(kit.output(loaded, kind), kit.output(model, kind))
    saved = load_file(tmp_path / "model.safetensors")
    assert sum(each.numel() >= 4096 * 256 for each in saved.values()) == (1 if tied else 2)
    for each in (model, loaded, pickle.loads(pickle.dumps(model))):
        large = {
            tensor.data_ptr()
            for tensor in each.state_dict(keep_vars=True).values()
            if tensor.numel() >= 4096 * 256
        }
        assert len(large) == (1 if tied else 2)
        assert ta.report(each).parameters == sum(map(torch.numel, dense.parameters()))
        each.tie_weights()
        assert isinstance(each.get_input_embeddings(), ApproxEmbedding)
        output = kit.output(each, kind)
        ta.unpatch(each)
        assert kit.error(kit.output(each, kind), output) < 0.06
        assert [(name, type(m)) for name, m in each.named_modules()] == [
            (name, type(m)) for name, m in dense.named_modules()
        ]
        assert {name: p.requires_grad for name, p in each.named_parameters()} == {
            name: p.requires_grad for name, p in dense.named_parameters()
        }
    assert torch.equal(kit.output(reloaded(each, tmp_path / "dense"), kind), kit.output(each, kind))


def test_a_table_outlives_the_head_that_it_shares(kit, tmp_path):
    model = patched()
    wanted = kit.output(model.model)
    assert torch.equal(kit.output(reloaded(model, tmp_path / "whole", transformers.AutoModel)), wanted)
    assert torch.equal(kit.output(reloaded(model.model, tmp_path / "base", transformers.AutoModel)), wanted)


def test_a_scaled_table_is_scaled_again_after_loading(kit, tmp_path):
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1, "head_dim": 16}
    config = transformers.Gemma3TextConfig(**sizes, **LARGE)
    model = ta.patch(transformers.Gemma3TextModel(config).eval(), ta.ApproxConfig(embeddings=True))
    assert [*widths(model)] == ["embed_tokens"]
    assert torch.equal(kit.output(reloaded(model, tmp_path)), kit.output(model))


def test_states_load_in_both_directions(kit):
    small, usual = patched(), ta.patch(kit.model("llama", **TIED))
    wanted = kit.output(small), kit.output(usual)
    states = copy.deepcopy((small.state_dict(), usual.state_dict()))
    usual.load_state_dict(states[0])
    small.load_state_dict(states[1])
    assert torch.equal(kit.output(usual), wanted[0]) and torch.equal(kit.output(small), wanted[1])


def _flip_a_code(tensors, config):
    tensors["model.layers.0.mlp.up_proj.codes"][3, 2, 1, 0] ^= 1


def _drop_a_line(tensors, config):
    name = "model.layers.0.mlp.up_proj.codes"
    tensors[name] = tensors[name][:, :, :3].contiguous()


def _spoil_a_term(tensors, config):
    tensors["model.layers.0.mlp.up_proj.basis"][0, 0, 0] = 0x7FC0


def _drop_the_shared_codes(tensors, config):
    del tensors["lm_head.codes"]


def _name_another_lender(tensors, config):
    config["quantization_config"]["manifest"]["layers"]["model.embed_tokens"]["lender"] = (
        "model.layers.0.mlp.up_proj"
    )


def _name_no_lender(tensors, config):
    config["quantization_config"]["manifest"]["layers"]["model.embed_tokens"]["lender"] = "nowhere"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (_flip_a_code, "up_proj.*checksum"),
        (_drop_a_line, "up_proj.*codes"),
        (_spoil_a_term, "up_proj.*NaN"),
        (_drop_the_shared_codes, "codes"),
        (_name_another_lender, "embed_tokens"),
        (_name_no_lender, "damaged.*nowhere"),
    ],
)
def test_damage_is_refused(tmp_path, damage, message):
    patched().save_pretrained(tmp_path)
    tensors = {name: each.clone() for name, each in load_file(tmp_path / "model.safetensors").items()}
    config = json.loads((tmp_path / "config.json").read_text())
    damage(tensors, config)
    save_file(tensors, tmp_path / "model.safetensors", {"format": "pt"})
    (tmp_path / "config.json").write_text(json.dumps(config))
    for kind in (transformers.AutoModelForCausalLM, transformers.AutoModel):
        with pytest.raises(ValueError, match=message):
            kind.from_pretrained(tmp_path)


def test_convert_gives_what_patch_does_with_the_weights_on_disk(kit, tmp_path, monkeypatch):
    kit.model("llama", **TIED).save_pretrained(tmp_path / "dense")
    monkeypatch.setattr("torchapprox.checkpoints.convert.RESIDENT_BYTES", 1)
    convert(tmp_path / "dense", tmp_path / "out", ta.ApproxConfig(bits=4), progress=False)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert widths(loaded) == widths(patched()) and loaded.lm_head.codes is loaded.model.embed_tokens.codes
    assert kit.error(kit.output(loaded), kit.output(patched())) < 0.02


@pytest.mark.parametrize("targets", [["q_proj", "down_proj"], ["q_proj", "embed_tokens"]])
def test_lora_gets_the_dense_twins_gradients(kit, targets):
    gradients = []
    for base in (patched(), ta.unpatch(patched())):
        torch.manual_seed(0)
        model = peft.get_peft_model(base, peft.LoraConfig(target_modules=targets, init_lora_weights=False))
        model(kit.tokens(), labels=kit.tokens()).loss.backward()
        gradients.append(
            torch.cat([each.grad.flatten() for each in model.parameters() if each.requires_grad])
        )
    assert kit.error(*gradients) < 0.1


def test_resizing_makes_the_table_and_its_head_dense_and_tied(kit):
    model = patched()
    assert model.resize_token_embeddings(4096) is model.get_input_embeddings() and "lm_head" in widths(model)
    wanted = kit.output(model)
    model.resize_token_embeddings(4100)
    assert model.lm_head.weight is model.model.embed_tokens.weight
    assert kit.error(kit.output(model)[..., :4096], wanted) < 0.03


class Scaled(nn.Embedding):
    def __init__(self):
        super().__init__(4100, 70, padding_idx=3)
        self.register_buffer("factor", torch.tensor(3.0), persistent=False)

    def forward(self, ids):
        return super().forward(ids) * self.factor.to(self.weight.dtype)


class Indexed(nn.Embedding):
    def forward(self, ids):
        return self.weight[ids]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_table_keeps_its_subclass_and_checks_its_indices(kit, dtype):
    dense = nn.Sequential(Scaled()).to(dtype)
    model = ta.patch(copy.deepcopy(dense), ta.ApproxConfig(embeddings=True))
    ids = torch.randint(4100, (3, 50)).T
    ours = model(ids)
    assert (
        isinstance(model[0], ApproxEmbedding) and ours.dtype == dtype and kit.error(ours, dense(ids)) < 0.01
    )
    assert not model(torch.tensor(3)).any() and model(ids[:0]).shape == (0, 3, 70)
    assert torch.equal(model(ids[7, 1].int()), ours[7, 1])
    assert kit.error(torch.compile(model, backend="eager", fullgraph=True)(ids), ours) < 1e-3
    for bad in (-1, 4100):
        with pytest.raises(IndexError):
            model(torch.tensor([bad]))
    with pytest.raises(RuntimeError, match="indices"):
        model(ids.float())
    twin = ta.unpatch(pickle.loads(pickle.dumps(model)))
    assert type(twin[0]) is Scaled and twin.state_dict().keys() == dense.state_dict().keys()
    assert torch.equal(twin(ids), ours)


def test_tables_that_stay_exact_say_why(kit):
    tables = {
        "indexed": Indexed(4096, 64),
        "normed": nn.Embedding(4096, 64, max_norm=1),
        "named": nn.Embedding(4096, 64),
    }
    model = nn.ModuleDict({**tables, "small": nn.Embedding(512, 64), "plain": nn.Embedding(4096, 64)})
    notes = kit.notes(ta.patch(model, ta.ApproxConfig(embeddings=True, exclude="named")))
    assert [*widths(model)] == ["plain"] and "small" not in notes
    assert (
        "whole weight" in notes["indexed"] and "rescales" in notes["normed"] and "excluded" in notes["named"]
    )
    model = ta.patch(kit.model("llama", **TIED), ta.ApproxConfig(bits=4, exclude="lm_head"))
    assert "shares its weight with lm_head" in kit.notes(model)["model.embed_tokens"]


def test_a_budget_buys_bits_only_as_it_needs_them(kit):
    def network():
        torch.manual_seed(0)
        return nn.Sequential(
            *(each for _ in range(6) for each in (nn.Linear(256, 256, bias=False), nn.Tanh()))
        )

    rows, fresh = torch.randn(2, 1500, 256)
    sizes = []
    for limit in (0.3, 0.15, 0.07):
        model = ta.patch(network(), ta.ApproxConfig(bits=4, max_error=limit), rows)
        assert 0.5 * limit < kit.error(model(fresh), network()(fresh)) <= limit
        sizes.append(sorted(widths(model).values()))
    assert sizes[0] == [4] * 6 and {*sizes[1]} == {4, 5} and {*sizes[2]} == {5, 8}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "patience", "setting", "shown"),
    [
        (Terminal, 0, {}, True),
        (Terminal, 600, {}, False),
        (Terminal, 0, {"progress": False}, False),
        (io.StringIO, 0, {}, False),
        (io.StringIO, 600, {"progress": True}, True),
    ],
)
def test_long_work_shows_progress_on_a_terminal(monkeypatch, stream, patience, setting, shown):
    monkeypatch.setattr(sys, "stderr", written := stream())
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    ta.patch(nn.Sequential(nn.Linear(256, 256)), calibration=torch.randn(8, 256), **setting)
    assert ("Calibrating" in written.getvalue(), "Fitting" in written.getvalue()) == (shown, shown)


@pytest.mark.parametrize(("tol", "bits"), [(0.2, 4), (0.06, 5), (0.02, 8)])
def test_a_tolerance_takes_the_fewest_bits_that_meet_it(kit, tol, bits):
    dense, rows = nn.Linear(512, 256, bias=False), torch.randn(100, 512)
    layer = ta.ApproxLinear.from_linear(dense, ta.ApproxConfig(bits=4, tol=tol))
    assert layer.config.bits == bits and kit.error(layer(rows), dense(rows)) < tol


def test_other_ways_of_loading_keep_a_shared_table(kit, tmp_path):
    loader, wanted = transformers.AutoModelForCausalLM, kit.output(patched())
    kit.model("llama", **TIED).save_pretrained(tmp_path / "dense")
    direct = loader.from_pretrained(tmp_path / "dense", quantization_config=ta.ApproxConfig(bits=4))
    assert widths(direct) == widths(patched())
    patched().save_pretrained(tmp_path / "patched", max_shard_size="500KB")
    places = {"model": "cpu", "lm_head": "disk"}
    for options in ({"dtype": torch.bfloat16}, {"device_map": places, "offload_folder": tmp_path / "spare"}):
        assert kit.error(kit.output(loader.from_pretrained(tmp_path / "patched", **options)), wanted) < 0.03
