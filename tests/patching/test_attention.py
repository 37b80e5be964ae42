"""`nn.MultiheadAttention` with its four projections replaced, against torch's own."""

import copy
import pickle

import peft
import pytest
import torch
from accelerate import cpu_offload
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import Kit
from torch import nn

import torchapprox as ta
from torchapprox.patching.swap.stacks import unstacking

LAYERS = ["q_proj", "k_proj", "v_proj", "out_proj"]
FLAGS = st.booleans()


def attention(width=256, **options):
    module = nn.MultiheadAttention(width, 4, **options).eval()
    for name, parameter in module.named_parameters():
        if "bias" in name:
            parameter.data.normal_(std=0.2)
    return module


def inputs(module, *leading):
    return [torch.randn(*leading, width) for width in (module.embed_dim, module.kdim, module.vdim)]


@settings(max_examples=200)
@given(
    options=st.fixed_dictionaries(
        {
            **dict.fromkeys(("bias", "add_bias_kv", "add_zero_attn", "batch_first"), FLAGS),
            **dict.fromkeys(("kdim", "vdim"), st.sampled_from([None, 12])),
        }
    ),
    call=st.fixed_dictionaries({"need_weights": FLAGS, "average_attn_weights": FLAGS}),
    sequences=st.sampled_from([None, 1, 3]),
    mask=st.sampled_from([None, "shared", "for each head", "causal"]),
    pads=FLAGS,
    boolean=FLAGS,
)
def test_split_into_exact_layers_it_gives_torchs_results(options, call, sequences, mask, pads, boolean):
    module = attention(16, **options).double()

    def rows(length, width):
        if sequences is None:
            return torch.randn(length, width).double()
        values = torch.randn(sequences, length, width).double()
        return values if module.batch_first else values.transpose(0, 1)

    def hiding(*shape):
        hidden = (torch.rand(shape) < 0.3).index_fill(-1, torch.tensor(0), False)
        return hidden if boolean else torch.randn(shape).double().masked_fill(hidden, -torch.inf)

    given = rows(5, 16), rows(7, module.kdim), rows(7, module.vdim)
    if mask == "causal":
        above = torch.full((5, 7), -torch.inf).double().triu(1)
        call |= {"attn_mask": above.bool() if boolean else above, "is_causal": True}
    elif mask:
        call["attn_mask"] = hiding(5, 7) if mask == "shared" else hiding(4 * (sequences or 1), 5, 7)
    if pads:
        call["key_padding_mask"] = hiding(sequences, 7) if sequences else hiding(7)
    wanted = module(*given, **call)
    with unstacking(module):
        assert isinstance(module.q_proj, nn.Linear)
        torch.testing.assert_close(module(*given, **call), wanted)


@pytest.mark.parametrize("options", [{}, {"kdim": 320, "vdim": 384}, {"bias": False, "batch_first": True}])
def test_all_four_are_replaced_and_states_pickles_gradients_and_unpatch_work(kit, options):
    exact = attention(**options)
    given, model = inputs(exact, 6, 6), copy.deepcopy(exact)
    bias = model.in_proj_bias
    assert kit.replaced(ta.patch(model)) == LAYERS and isinstance(model, nn.MultiheadAttention)
    for found, wanted in zip(model(*given), exact(*given), strict=True):
        assert 1e-4 < kit.error(found, wanted) < 0.025

    other = ta.patch(attention(**options))
    other.load_state_dict(model.state_dict())
    for twin in (other, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(*given)[0], model(*given)[0])
    with pytest.raises(RuntimeError, match="size mismatch"):
        attention(**options).load_state_dict(model.state_dict(), strict=False)

    query = given[0].requires_grad_()
    ours, theirs = (each(*given)[0].square().sum() for each in (model, exact))
    assert (
        kit.error(*(torch.autograd.grad(each, query, retain_graph=True)[0] for each in (ours, theirs))) < 0.05
    )
    if bias is not None:
        ours.backward(), theirs.backward()
        assert model.in_proj_bias is bias and kit.error(bias.grad, exact.in_proj_bias.grad) < 0.03

    assert type(ta.unpatch(model)) is nn.MultiheadAttention
    assert [*model.state_dict()] == [*exact.state_dict()] and all(p.requires_grad for p in model.parameters())
    assert kit.error(model(*given)[0], exact(*given)[0]) < 0.02


def test_the_joined_weight_can_be_read_and_not_written(kit):
    exact = attention()
    model = ta.patch(copy.deepcopy(exact))
    assert kit.error(model.in_proj_weight, exact.in_proj_weight) < 0.015 and model.q_proj_weight is None
    for write in (model.in_proj_weight.zero_, lambda: setattr(model, "in_proj_weight", exact.in_proj_weight)):
        with pytest.raises(RuntimeError, match="read-only"):
            write()


@torch.no_grad()
@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_nested_input_and_dropout():
    exact = attention(batch_first=True, dropout=0.5)
    model, nested = (
        ta.patch(copy.deepcopy(exact)),
        torch.nested.nested_tensor([torch.randn(n, 256) for n in (5, 2)]),
    )
    (ours, our_weights), (theirs, weights) = (each(nested, nested, nested) for each in (model, exact))
    assert Kit.error(ours.to_padded_tensor(0), theirs.to_padded_tensor(0)) < 0.025
    assert Kit.error(our_weights, weights) < 0.02
    dropped = model.train()(*inputs(exact, 2, 20), average_attn_weights=False)[1]
    assert 0.4 < (dropped == 0).float().mean() < 0.6


@pytest.mark.parametrize(
    "call",
    [
        {"is_causal": True},
        {"attn_mask": torch.zeros(6, 5)},
        {"key_padding_mask": torch.zeros(6, 2)},
        {"key_padding_mask": torch.zeros(2, 6, dtype=torch.int64)},
        {"value": torch.zeros(5, 2, 16)},
        {"key": torch.zeros(6, 16)},
        {"key": torch.zeros(6, 1, 16), "value": torch.zeros(6, 1, 16)},
    ],
)
def test_a_faulty_call_raises_what_torch_does(call):
    module = attention(16)
    call = dict(zip(("query", "key", "value"), inputs(module, 6, 2), strict=True)) | call
    with pytest.raises((AssertionError, RuntimeError)) as wanted:
        module(**call)
    with unstacking(module), pytest.raises(wanted.type):
        module(**call)


class Own(nn.MultiheadAttention):
    def forward(self, rows):
        return super().forward(rows, rows, rows)[0]


class Unusual(nn.Module):
    def __init__(self):
        super().__init__()
        self.plain, self.read, self.first, self.second = (attention() for _ in range(4))
        self.own, self.small = Own(256, 4), attention(16)
        self.second.in_proj_weight = self.first.in_proj_weight

    def forward(self, rows):
        rows = nn.functional.linear(self.plain(rows, rows, rows)[0], self.read.in_proj_weight)
        return rows[..., :256] @ self.read.out_proj.weight


@pytest.mark.parametrize("calibration", [None, [torch.ones(4, 2, 256)]])
def test_attention_that_cannot_gain_keeps_its_class_and_its_parameters(kit, calibration):
    model = Unusual()
    before = dict(model.named_parameters())
    assert kit.replaced(ta.patch(model, calibration=calibration)) == [f"plain.{name}" for name in LAYERS]
    assert all(model.get_parameter(name) is each for name, each in before.items() if "plain" not in name)
    notes = kit.notes(model)
    assert "another module" in notes["read"] and "too small" in notes["small"]
    assert "forward of its own" in notes["own.out_proj"] and "shared" in notes["first.out_proj"]


def test_one_projection_may_stay_exact_and_offloaded_weights_are_read(kit):
    exact = nn.Sequential(nn.TransformerEncoderLayer(256, 4, 256)).eval()
    rows, config = torch.randn(5, 2, 256), ta.ApproxConfig(exclude="*.k_proj")
    for model in (
        copy.deepcopy(exact),
        cpu_offload(copy.deepcopy(exact), torch.device("cpu")),
    ):
        assert len(kit.replaced(ta.patch(model, config))) == 5
        assert kit.error(model(rows), exact(rows)) < 0.02


def test_peft_sees_torchs_attention(kit):
    def adapted(model, target):
        return peft.get_peft_model(model, peft.LoraConfig(target_modules=[target], init_lora_weights=False))

    exact, rows = nn.Sequential(nn.TransformerEncoderLayer(256, 4, 256)).eval(), torch.randn(5, 2, 256)
    with pytest.raises(ValueError, match="not found"):
        adapted(ta.patch(copy.deepcopy(exact)), "q_proj")
    models = []
    for each in (ta.patch(copy.deepcopy(exact)), exact):
        torch.manual_seed(0)
        models.append(adapted(each, "self_attn").eval())
    assert kit.replaced(models[0]) and kit.error(models[0](rows), models[1](rows)) < 0.02
