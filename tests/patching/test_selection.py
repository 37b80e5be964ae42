import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import torchapprox as ta


@pytest.fixture
def no_dense_rebuilds(monkeypatch):
    def refuse(layer):
        raise AssertionError("a dense weight was rebuilt")

    return lambda: monkeypatch.setattr(ta.ApproxLinear, "dense_weight", refuse)


def wide():
    return nn.Linear(256, 256)


def test_include_exclude_and_overrides(kit):
    overrides = {"*.1.mlp.c_fc": {"k": 4}, "*.c_fc": {"k": 8}}
    model = ta.patch(
        kit.model(), ta.ApproxConfig(include=["*.mlp.*"], exclude="*.0.*.c_proj", overrides=overrides)
    )
    result = ta.report(model)
    assert {layer.name.removeprefix("transformer.h."): layer.rank for layer in result.replaced} == {
        "0.mlp.c_fc": 8,
        "1.mlp.c_fc": 4,
        "1.mlp.c_proj": 16,
    }
    assert kit.notes(model)["transformer.h.0.mlp.c_proj"] == "excluded by '*.0.*.c_proj'"
    assert kit.notes(model)["lm_head"] == "not in include"
    assert model.lm_head.weight is model.transformer.wte.weight


@pytest.mark.parametrize(
    "settings", [{"include": ["*.c_fc", "*.fc9"]}, {"exclude": "*.fc9"}, {"overrides": {"*.fc9": {"k": 4}}}]
)
def test_a_glob_that_matches_nothing_is_named(kit, settings):
    model = kit.model()
    with pytest.raises(ValueError, match=rf"'\*\.fc9' in {next(iter(settings))}"):
        ta.patch(model, ta.ApproxConfig(**settings))
    assert not kit.replaced(model)


def test_tiny_layers_are_left_exact_with_the_reason(kit):
    model = ta.patch(nn.Sequential(nn.Linear(64, 256), wide(), nn.Linear(256, 255)))
    assert kit.replaced(model) == ["1"]
    assert all("too small" in kit.notes(model)[name] for name in "02")


def test_without_quick_int8_nothing_is_replaced_and_a_warning_says_why(kit, monkeypatch):
    monkeypatch.setattr("torchapprox.ops.has_quick_int8", lambda device: False)
    with pytest.warns(UserWarning, match="replaced no layer: no quick int8"):
        model = ta.patch(kit.model())
    assert all("no quick int8" in note for note in kit.notes(model).values())
    assert torch.equal(kit.output(model), kit.output(kit.model()))
    assert not hasattr(model.config, "quantization_config")


def test_a_model_on_meta_is_refused(kit):
    with pytest.raises(ValueError, match=r"c_attn is on the meta device"):
        ta.patch(kit.model().to("meta"))


def test_layers_that_compute_something_else_are_left_exact(kit):
    class Doubling(nn.Linear):
        def forward(self, values):
            return 2 * super().forward(values)

    class Renamed(nn.Linear):
        pass

    pruned, normed = prune.l1_unstructured(wide(), "weight", 0.5), parametrizations.weight_norm(wide())
    model = nn.Sequential(Doubling(256, 256), pruned, normed, wide(), wide(), wide(), Renamed(256, 256))
    model[3].forward = torch.tanh
    model[5].weight = model[4].weight
    values = torch.randn(8, 256)
    exact = model(values)
    ta.patch(model)
    assert kit.replaced(model) == ["6"]
    reasons = [
        "forward of its own",
        "computed",
        "computed",
        "has been replaced",
        "weight with 5",
        "weight with 4",
    ]
    assert all(reason in kit.notes(model)[str(index)] for index, reason in enumerate(reasons))
    assert kit.error(model(values), exact) < 0.02


def test_a_layer_held_twice_stays_one_layer():
    layer = wide()
    model = ta.patch(nn.Sequential(layer, nn.ReLU(), layer), calibration=[torch.randn(200, 256)])
    assert isinstance(model[0], ta.ApproxLinear)
    assert model[0] is model[2]


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_custom_tied_head_is_replaced_only_once_calibrated(kit, calibrated):
    model = nn.Sequential(nn.Embedding(320, 256), wide(), nn.Linear(256, 320, bias=False))
    model[2].weight = model[0].weight
    ta.patch(model, calibration=[kit.tokens(8)] if calibrated else None)
    assert kit.replaced(model) == (["1", "2"] if calibrated else ["1"])


def test_falcons_subclass_is_replaced_and_comes_back(kit):
    model, exact = kit.patched("falcon"), kit.model("falcon")
    assert not ta.report(model).left
    assert 0 < kit.error(kit.output(model), kit.output(exact)) < 0.03
    assert [*map(type, ta.unpatch(model).modules())] == [*map(type, exact.modules())]


@pytest.mark.parametrize(
    ("forward", "plain"),
    [
        (lambda self, rows: rows @ self.weight.T + self.bias, True),
        (lambda self, rows: nn.Linear.forward(self, rows), True),
        (lambda self, rows: rows @ self.weight + self.bias, False),
        (lambda self, rows: rows @ self.weight.T, False),
        (lambda self, rows: nn.Linear.forward(self, rows.clamp(-1e3, 1e3)), False),
        (lambda self, rows: nn.Linear.forward(self, rows).float(), False),
        (lambda self, rows: nn.functional.dropout(nn.Linear.forward(self, rows), 0.1, self.training), False),
        (lambda self, rows, scale=None: nn.Linear.forward(self, rows), False),
        (lambda self, rows: setattr(self, "seen", rows) or nn.Linear.forward(self, rows), False),
    ],
)
def test_a_subclass_is_replaced_only_if_its_forward_is_always_the_product(kit, forward, plain):
    model = nn.Sequential(type("Own", (nn.Linear,), {"forward": forward})(256, 256), wide()).eval()
    assert kit.replaced(ta.patch(model)) == (["0", "1"] if plain else ["1"])


def test_a_router_of_many_experts_stays_exact(kit):
    mixture = nn.ModuleDict({"gate": wide(), "experts": nn.ModuleList([nn.ModuleDict({"gate": wide()})])})
    assert kit.replaced(ta.patch(mixture)) == ["experts.0.gate"]
    assert "router" in kit.notes(mixture)["gate"]


@pytest.mark.parametrize("calibrated", [False, True])
def test_torchs_encoder_calls_its_replaced_layers(kit, calibrated, no_dense_rebuilds):
    exact = nn.TransformerEncoder(nn.TransformerEncoderLayer(256, 4, 320, batch_first=True), 1).eval()
    values, padding = torch.randn(2, 9, 256), torch.arange(9) >= torch.tensor([[9], [5]])
    model = ta.patch(copy.deepcopy(exact), calibration=[torch.randn(8, 20, 256)] if calibrated else None)
    attention = [f"layers.0.self_attn.{name}_proj" for name in ("q", "k", "v", "out")]
    assert kit.replaced(model) == [*attention, "layers.0.linear1", "layers.0.linear2"]
    no_dense_rebuilds()
    with torch.no_grad():
        ours, theirs = (each(values, src_key_padding_mask=padding)[~padding] for each in (model, exact))
    assert 1e-4 < kit.error(ours, theirs) < 0.02


def test_t5_reads_the_dtype_of_wo_without_a_rebuild(kit, no_dense_rebuilds):
    model = kit.patched("t5")
    assert sum(name.endswith(".wo") for name in kit.replaced(model)) == 2
    no_dense_rebuilds()
    assert kit.error(kit.output(model, "t5"), kit.output(kit.model("t5"), "t5")) < 0.03


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.called, self.read, self.both = wide(), wide(), wide()
        self.stack = nn.ModuleList([wide(), wide()])

    def forward(self, values):
        if isinstance(self.called.weight, torch.Tensor):
            values = self.called(values.to(self.called.weight.dtype))
        values = self.stack[1](values @ self.stack[0].weight)
        return self._helper(self.both(values)) @ self.both.weight.T

    def _helper(self, values):
        return nn.functional.linear(values, self.read.weight, self.read.bias)


@pytest.mark.parametrize("calibration", [None, [torch.ones(4, 256)]])
def test_layers_whose_weight_the_parent_computes_with_are_left(kit, calibration, no_dense_rebuilds):
    model = ta.patch(Reader(), calibration=calibration)
    assert kit.replaced(model) == ["called", "stack.1"]
    assert kit.notes(model)["read"] == "another module computes with its weight"
    no_dense_rebuilds()
    model(torch.randn(3, 256))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("norm", [None, nn.LayerNorm(256)])
def test_torchs_encoder_gives_the_dense_outputs_at_padded_places(kit, norm, no_dense_rebuilds):
    exact = nn.TransformerEncoder(nn.TransformerEncoderLayer(256, 4, 320, batch_first=True), 2, norm).eval()
    values, padding = torch.randn(3, 64, 256), torch.arange(64) >= torch.tensor([[64], [20], [3]])
    batch = {"src": values, "src_key_padding_mask": padding}
    model = ta.patch(copy.deepcopy(exact), calibration=[batch])
    assert 1e-4 < ta.report(model, [batch], exact).output_error < 0.02
    no_dense_rebuilds()
    # torch skips the padding only without gradients, and only if it follows the tokens.
    for grad, mask, skips in [
        (False, padding, True),
        (True, padding, False),
        (False, padding.flip(1), False),
    ]:
        with torch.set_grad_enabled(grad):
            ours, theirs = (each(values, src_key_padding_mask=mask) for each in (model, exact))
        assert 1e-4 < kit.error(ours, theirs) < 0.02
        assert ours[mask].any() == theirs[mask].any() != skips


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_torchs_encoder_takes_a_budget_on_padded_batches(kit):
    exact = nn.TransformerEncoder(nn.TransformerEncoderLayer(256, 4, 320, batch_first=True), 1).eval()
    padding = torch.arange(64) >= torch.tensor([[64], [20]])
    fresh, *batches = ({"src": torch.randn(2, 64, 256), "src_key_padding_mask": padding} for _ in range(9))
    model = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(max_error=0.01), batches)
    with torch.no_grad():
        assert 1e-4 < kit.error(model(**fresh), exact(**fresh)) < 0.01
