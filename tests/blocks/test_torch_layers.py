"""torch's encoder and decoder layers as native blocks, against the dense ones."""

import copy
import functools
import pickle

import pytest
import torch
from block_families import assert_agree, on_modules
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import Kit
from torch import nn

import torchapprox as ta

pytestmark = [
    pytest.mark.usefixtures("native_runs"),
    pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors", "ignore:enable_nested_tensor"),
]
FLAGS = st.booleans()
LENGTHS = torch.tensor([[9], [4], [0]])


def dense(**options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Transformer(256, 4, 2, 1, 320, **{"batch_first": True, **options}).eval()
        for parameter in model.parameters():
            if parameter.dim() == 1:
                parameter.data += torch.randn_like(parameter) / 8
    return model


@functools.cache
def three_ways(**options):
    exact = dense(**options)
    model = ta.patch(copy.deepcopy(exact))
    return model, on_modules(model), exact


@settings(max_examples=80)
@given(
    options=st.sampled_from(
        [
            {},
            {"batch_first": False, "activation": "gelu"},
            {"norm_first": True, "bias": False, "activation": nn.functional.silu},
            {"norm_first": True, "batch_first": False, "layer_norm_eps": 0.5},
        ]
    ),
    sequences=st.sampled_from([None, 1, 3]),
    masks=st.sets(st.sampled_from(["src", "tgt", "memory"])),
    paddings=st.sets(st.sampled_from(["src", "tgt", "memory"])),
    for_each_head=FLAGS,
    causal=FLAGS,
    boolean=FLAGS,
)
def test_every_argument_has_its_effect(
    native_runs, options, sequences, masks, paddings, for_each_head, causal, boolean
):
    model, twin, exact = three_ways(**options)
    sizes, batch = {"src": (9, 9), "tgt": (6, 6), "memory": (6, 9)}, [sequences] if sequences else []

    def hiding(*shape):
        hidden = (torch.rand(shape) < 0.4).index_fill(-1, torch.tensor(0), False)
        return hidden if boolean else torch.randn(shape).masked_fill(hidden, -torch.inf)

    call = {name: torch.randn(*batch, sizes[name][0], 256) for name in ("src", "tgt")}
    if sequences and not exact.batch_first:
        call = {name: each.transpose(0, 1) for name, each in call.items()}
    call |= {f"{name}_mask": hiding(*[4 * (sequences or 1)] * for_each_head, *sizes[name]) for name in masks}
    call |= {f"{name}_key_padding_mask": hiding(*batch, sizes[name][1]) for name in paddings}
    if causal:
        above = exact.generate_square_subsequent_mask(6)
        call |= {"tgt_mask": above.bool() if boolean else above, "tgt_is_causal": True}
    native_runs.clear()
    found = model(**call)
    assert len(native_runs) == 3 and found.is_contiguous()
    assert_agree(found, twin(**call))
    with pytest.MonkeyPatch.context() as monkeypatch:
        for layer in () if boolean else exact.encoder.layers:  # torch's fused layer takes any mask as boolean
            monkeypatch.setattr(layer, "activation_relu_or_gelu", 0)
            monkeypatch.setattr(exact.encoder, "use_nested_tensor", False)
        assert Kit.error(found, exact(**call)) < 0.03


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_padding_is_zero_and_skipped_where_torch_skips_it(native_runs, dtype):
    exact = copy.deepcopy(three_ways()[2].encoder)
    exact.norm = None
    model = ta.patch(copy.deepcopy(exact)).to(dtype)
    tokens, padding = torch.randn(3, 12, 256), torch.arange(12) >= LENGTHS
    found, wanted = model(tokens.to(dtype), None, padding), exact(tokens, None, padding)
    assert len(native_runs) == 2 and found.shape == wanted.shape and not found[padding].any()
    assert Kit.error(found, wanted) < 0.03
    assert torch.equal(model(tokens[1:2, :4].to(dtype))[0], found[1, :4]) or dtype is torch.bfloat16


@pytest.mark.parametrize("batch_first", [True, False])
def test_skip_padding_gives_zeros_in_any_layout_and_on_any_route(native_runs, batch_first):
    plain = three_ways(batch_first=batch_first, norm_first=True)[0].decoder.layers[0]
    exact = three_ways(batch_first=batch_first, norm_first=True)[2].decoder.layers[0]
    layer = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(skip_padding=True))
    padding = (torch.arange(12) >= LENGTHS).flip(1).index_fill(1, torch.tensor(10), True)
    given = [torch.randn(3, n, 256).transpose(0, int(not batch_first)) for n in (12, 5)]
    wanted = plain(*given, tgt_key_padding_mask=padding)
    wanted[padding if batch_first else padding.T] = 0
    for gradients in (False, True):
        with torch.set_grad_enabled(gradients):
            assert_agree(layer(*given, tgt_key_padding_mask=padding), wanted)
    assert (ta.report(layer).calls.block_by_block, ta.report(layer).calls.on_modules) == (1, 1)


class Rotating(nn.Module):
    """Has the names of torch's attention, once that is split, and computes something else."""

    def __init__(self, attention):
        super().__init__()
        self.__dict__.update({name: each for name, each in vars(attention).items() if "hook" not in name})

    def forward(self, query, *_, **__):
        return self.out_proj(self.v_proj(query).roll(1, 1)), None

    in_proj_weight = None


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda layer: setattr(layer, "activation", torch.tanh), "does not know"),
        (lambda layer: setattr(layer.self_attn, "add_zero_attn", True), "a key of its own"),
        (lambda layer: setattr(layer, "self_attn", Rotating(layer.self_attn)), "not torch's attention"),
        (lambda layer: setattr(layer, "_ff_block", torch.sin), "_ff_block of its own"),
        (lambda layer: layer.self_attn.register_forward_hook(lambda m, a, out: (-out[0], None)), "hook"),
        (lambda layer: layer.train(), "training mode"),
        (lambda layer: setattr(layer, "norm_first", True), None),
        (lambda layer: layer.self_attn.in_proj_bias.mul_(-9), None),
        (lambda layer: setattr(layer.self_attn, "batch_first", False), None),
    ],
)
def test_an_edit_after_a_call_takes_effect(edit, reason):
    layer, tokens = copy.deepcopy(three_ways()[0].encoder.layers[0]), torch.randn(2, 3, 256)
    before = layer(tokens)
    edit(layer)
    results = []
    for each in (layer, on_modules(layer)):
        torch.manual_seed(0)
        results.append(each(tokens))
    assert_agree(*results)
    assert Kit.error(results[0], before) > 0.03
    assert [reason in each for each in ta.report(layer).calls.reasons] == [True] * bool(reason)


def test_faulty_calls_raise_as_in_torch():
    layer, tokens = three_ways()[0].encoder.layers[0], torch.randn(2, 9, 256)
    for call in (
        {"is_causal": True},
        {"src_mask": torch.zeros(9, 8)},
        {"src_key_padding_mask": torch.zeros(9, 2)},
    ):
        with pytest.raises((AssertionError, RuntimeError), match="mask"):
            layer(tokens, **call)
    with pytest.raises(RuntimeError, match="sequences"):
        three_ways()[0].decoder(tokens, torch.randn(3, 4, 256))


def test_pickles_states_gradients_and_unpatch(native_runs):
    model, _, exact = map(copy.deepcopy, three_ways())
    given = torch.randn(2, 9, 256), torch.randn(2, 6, 256, requires_grad=True)
    other = ta.patch(nn.Transformer(256, 4, 2, 1, 320, batch_first=True).eval())
    other.load_state_dict(model.state_dict())
    for twin in (other, pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(*given), model(*given))
    assert len(native_runs) == 12
    with torch.enable_grad():
        seed = torch.randn(2, 6, 256)
        ours, theirs = (torch.autograd.grad(each(*given), given[1], seed)[0] for each in (model, exact))
    assert Kit.error(ours, theirs) < 0.15  # a small change turns some ReLUs on or off
    ta.unpatch(model)
    assert [*map(type, model.modules())] == [*map(type, exact.modules())]
    assert model.encoder.layers[0].activation_relu_or_gelu == 1
    assert Kit.error(model(*given), exact(*given)) < 0.02


def test_it_compiles():
    model, given = three_ways()[0], (torch.randn(2, 9, 256), torch.randn(2, 6, 256))
    assert_agree(torch.compile(model, backend="aot_eager", fullgraph=True)(*given), model(*given))
