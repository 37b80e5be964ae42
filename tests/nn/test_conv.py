import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kit import Kit
from torch import nn

import torchapprox as ta
from torchapprox.ops.linear import convolution
from torchapprox.ops.runtime import native

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@st.composite
def cases(draw):
    """A dense convolution, and an input for it in any layout."""
    axes = draw(st.integers(1, 2))

    def each_axis(low, high):
        return tuple(draw(st.integers(low, high)) for _ in range(axes))

    padding = draw(st.sampled_from(["same", "valid", each_axis(0, 3), each_axis(0, 1)]))
    conv = (nn.Conv1d, nn.Conv2d)[axes - 1](
        draw(st.sampled_from([1, 5, 16, 70])),
        draw(st.sampled_from([3, 16, 67])),
        each_axis(1, 3),
        stride=1 if padding == "same" else each_axis(1, 3),
        padding=padding,
        dilation=each_axis(1, 2),
        bias=draw(st.booleans()),
        padding_mode=draw(st.sampled_from(["zeros", "zeros", "zeros", "reflect", "replicate", "circular"])),
    )
    input = torch.randn(draw(st.integers(1, 3)), conv.in_channels, *each_axis(5, 12))
    layouts = {
        "planes": input,
        "channels last": input.movedim(1, -1).contiguous().movedim(-1, 1),
        "with gaps": input.repeat_interleave(2, -1)[..., ::2],
        "no batch": input[0],
    }
    return conv, layouts[draw(st.sampled_from(list(layouts)))]


def pair(**settings):
    conv = nn.Conv2d(24, 40, 3, **{"padding": 1, **settings})
    return conv, ta.ApproxConv.from_conv(conv)


@torch.no_grad()
@given(case=cases())
def test_it_gives_the_float64_convolution_in_the_dense_ones_layout(kernel, case):
    conv, input = case
    ours = ta.ApproxConv.from_conv(conv)
    found, dense = ours(input), conv(input)
    assert isinstance(ours, type(conv)) and (found.shape, found.dtype) == (dense.shape, dense.dtype)
    assert Kit.error(found, copy.deepcopy(conv).double()(input.double())) < 0.03
    assert found.is_contiguous() or not dense.is_contiguous() or conv.in_channels == 1
    again = ours(input)  # by the shortcut
    assert torch.equal(again, found) and again.stride() == found.stride()


@torch.no_grad()
@given(case=cases())
def test_the_kernel_gives_the_bits_of_the_layer_on_unfolded_pieces(native_kernel, case):
    ours, input = ta.ApproxConv.from_conv(case[0]), case[1]
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(convolution, "_UNFOLDED_VALUES", 500)
        in_pieces = torch.func.vmap(ours)(input[None])[0]
    assert torch.equal(ours(input), in_pieces)


@torch.no_grad()
def test_a_large_input_is_never_unfolded(kernel):
    ours, input = ta.ApproxConv.from_conv(nn.Conv2d(16, 16, 7)), torch.randn(1, 16, 170, 170)
    with torch.profiler.profile(profile_memory=True) as profile:
        ours(input)
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    unfolded = 164**2 * 16 * 49 * 4
    assert 0 < largest < (unfolded / 8 if kernel == native.REFERENCE else input.nbytes)


@torch.no_grad()
def test_channels_last_follows_the_input_or_the_weight():
    (conv, ours), input = pair(), torch.randn(2, 24, 6, 6)
    before = ours(input)
    for layout in (torch.channels_last, torch.contiguous_format):
        conv.to(memory_format=layout), ours.to(memory_format=layout)
        assert ours.codes.is_contiguous() and torch.equal(ours(input), before)
        for each in (input, input.to(memory_format=torch.channels_last)):
            assert ours(each).stride() == conv(each).stride()


@torch.no_grad()
def test_an_edit_after_a_call_takes_effect():
    (conv, ours), input = pair(), torch.randn(1, 24, 6, 6)
    for edit in (
        lambda each: each.bias.add_(1),
        lambda each: setattr(each, "stride", (2, 1)),
        lambda each: setattr(each, "padding", (0, 2)),
        lambda each: setattr(each, "bias", None),
    ):
        ours(input), edit(ours), edit(conv)
        assert Kit.error(ours(input), conv(input)) < 0.02


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_dtypes_and_autocast(dtype):
    (conv, ours), input = pair(), torch.randn(2, 24, 5, 5)
    with torch.autocast("cpu"):
        assert ours(input).dtype == conv(input).dtype == torch.bfloat16
    found = ours.to(dtype)(input.to(dtype))
    assert found.dtype == ours.weight.dtype == dtype and Kit.error(found, conv(input)) < 0.02
    assert ours(input[:0].to(dtype)).shape == (0, 40, 5, 5)


@pytest.mark.parametrize("settings", [{}, {"stride": 2, "dilation": 2}, {"padding_mode": "reflect"}])
def test_gradients_reach_the_input_and_the_bias(kernel, settings):
    (conv, ours), input = pair(**settings), torch.randn(2, 24, 8, 7, requires_grad=True)
    seed = torch.randn_like(conv(input))
    found, wanted = (torch.autograd.grad(each(input), (input, each.bias), seed) for each in (ours, conv))
    assert Kit.error(found[0], wanted[0]) < 0.02 and Kit.error(found[1], wanted[1]) < 1e-5


@torch.no_grad()
def test_it_compiles_and_exports():
    ours, input = pair()[1], torch.randn(2, 24, 5, 5)
    assert torch.equal(torch.compile(ours, backend="aot_eager", fullgraph=True)(input), ours(input))
    assert torch.equal(torch.export.export(ours, (input,)).module()(input), ours(input))


def test_calibration_tolerance_and_the_papers_layer():
    conv = nn.Conv1d(64, 128, 3)
    typical, unseen = (torch.randn(8, 64, 100) + 9 * torch.randn(1, 64, 1)).chunk(2)
    plain, fitted = (ta.ApproxConv.from_conv(conv, calibration=each) for each in (None, typical))
    errors = [Kit.error(each(unseen), conv(unseen)) for each in (plain, fitted)]
    assert errors[1] < errors[0] / 3 and fitted.error == pytest.approx(errors[1], rel=0.3)
    assert ta.ApproxConv.from_conv(conv, ta.ApproxConfig(bits=4)).weight_bytes < 0.7 * plain.weight_bytes
    with pytest.raises(ta.ToleranceNotMet):
        ta.ApproxConv.from_conv(conv, ta.ApproxConfig(tol=1e-6))
    published = ta.ApproxConv.from_conv(conv, ta.ApproxConfig.first_order(k=4))
    assert Kit.error(published(unseen), conv(unseen)) < 0.2


def test_states_pickles_and_a_return_to_dense():
    (conv, ours), input = pair(), torch.randn(1, 24, 5, 5)
    other = pair()[1]
    with torch.no_grad():
        other(input), other.load_state_dict(ours.state_dict())
        for twin in (other, copy.deepcopy(ours), pickle.loads(pickle.dumps(other))):
            assert torch.equal(twin(input), ours(input))
    assert ours.weight.shape == conv.weight.shape and Kit.error(ours.weight, conv.weight) < 0.015
    with pytest.raises(ValueError, match=r"kernel size \(3, 3\), not \(9, 1\)"):
        ta.ApproxConv.from_conv(nn.Conv2d(24, 40, (9, 1))).load_state_dict(ours.state_dict())
    with pytest.raises(ValueError, match="kernel size"):
        ta.ApproxLinear(216, 40).load_state_dict(ours.state_dict())
    dense = ta.unpatch(ours)
    assert type(dense) is nn.Conv2d and vars(dense).keys() == vars(conv).keys()
    assert Kit.error(dense(input), conv(input)) < 0.015


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: ta.ApproxConv.from_conv(nn.Conv3d(4, 4, 1)), TypeError, "not Conv3d"),
        (lambda: ta.ApproxConv.from_conv(nn.Conv2d(4, 4, 1, groups=2)), ValueError, "groups=1"),
        (lambda: ta.ApproxConv.from_conv(nn.Conv2d(4, 4, 1, device="meta")), ValueError, "no values"),
        (lambda: ta.ApproxConv.from_conv(pair()[0], None, torch.ones(9, 216)), ValueError, "24 channels"),
        (
            lambda: ta.ApproxConv.from_conv(pair(padding=0)[0], None, torch.ones(24, 2, 2)),
            ValueError,
            "smaller",
        ),
        (lambda: ta.ApproxLinear.from_linear(pair()[0]), TypeError, "not Conv2d"),
        (lambda: ta.patch(pair()[0]), TypeError, "from_conv"),
        (lambda: ta.ApproxConv(4, 4, 1), TypeError, "from_conv"),
        (lambda: pair()[1](torch.ones(1, 23, 5, 5)), RuntimeError, "24 channels"),
        (lambda: pair(padding=0)[1](torch.ones(1, 24, 2, 5)), RuntimeError, "smaller than the kernel"),
        (lambda: pair()[1](torch.ones(1, 24, 5, 5, dtype=torch.int32)), TypeError, "floating-point"),
    ],
)
def test_bad_input_is_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
