"""What users expect of any `nn.Linear`."""

import copy
import gc
import io
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from transformers.pytorch_utils import Conv1D

from torchapprox import ApproxConfig, ApproxLinear

CONFIGS = {
    "default": None,
    "published": ApproxConfig.first_order(k=8),
    "circulant": ApproxConfig(method="circulant", k=4),
    "low rank": ApproxConfig(residue="drop"),
}
any_config = pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
pytestmark = pytest.mark.filterwarnings("ignore:this config costs more")


def error(found, expected):
    return ((found.double() - expected.double()).norm() / expected.double().norm()).item()


@pytest.fixture
def dense():
    return nn.Linear(200, 90)


@pytest.fixture
def layer(dense):
    return ApproxLinear.from_linear(dense)


@pytest.mark.parametrize("shape", [(768, 3072), (3072, 768)])
def test_gaussian_error_and_size(kernel, shape):
    dense, rows = nn.Linear(*shape, bias=False), torch.randn(32, shape[0])
    layer = ApproxLinear.from_linear(dense)
    measured = error(layer(rows), rows.double() @ dense.weight.double().T)
    assert measured < 0.015
    assert layer.error == pytest.approx(measured, rel=0.05)
    assert layer.weight_bytes <= 0.35 * dense.weight.nbytes


def test_the_source_is_unchanged_and_not_kept():
    dense = nn.Linear(64, 64)
    before, source = copy.deepcopy(dense.state_dict()), weakref.ref(dense.weight)
    layer = ApproxLinear.from_linear(dense, calibration=torch.randn(50, 64))
    layer.bias.data.zero_()
    torch.testing.assert_close(dense.state_dict(), before, rtol=0, atol=0)
    del dense
    gc.collect()
    assert source() is None


def test_conv1d_and_transposed_weights(kernel):
    conv, dense, rows = Conv1D(90, 200), nn.Linear(200, 90), torch.randn(7, 200)
    dense.weight, dense.bias = nn.Parameter(conv.weight.detach().T), conv.bias
    assert error(ApproxLinear.from_linear(conv)(rows), conv(rows)) < 0.015
    assert torch.equal(ApproxLinear.from_linear(dense)(rows), ApproxLinear.from_linear(conv)(rows))


def test_strided_input(kernel, layer):
    for rows in (torch.randn(9, 400)[:, ::2], torch.randn(200, 9).T, torch.randn(200).expand(4, 3, 200)):
        torch.testing.assert_close(layer(rows), layer(rows.contiguous()), rtol=0, atol=1e-6)


@given(
    st.lists(st.integers(0, 3), max_size=3),
    st.sampled_from([1, 7, 33, 65]),
    st.sampled_from([1, 7, 33, 65]),
    st.booleans(),
    st.sampled_from([torch.float32, torch.float64, torch.bfloat16, torch.float16]),
)
def test_odd_shapes(kernel, leading, in_features, out_features, bias, dtype):
    dense = nn.Linear(in_features, out_features, bias, dtype=dtype)
    rows = torch.randn(*leading, in_features, dtype=dtype)
    torch.testing.assert_close(ApproxLinear.from_linear(dense)(rows), dense(rows), rtol=0, atol=0.04)


@pytest.mark.skipif(psutil.virtual_memory().available < 11 << 30, reason="needs 11 GiB of free memory")
def test_over_two_to_the_31_outputs():
    layer, rows = ApproxLinear.from_linear(nn.Linear(8, 2**15), ApproxConfig(k=4)), torch.randn(2**16 + 3, 8)
    with torch.no_grad():
        torch.testing.assert_close(layer(rows)[-5:], layer(rows[-5:]))


def test_bad_input_names_its_cause(layer):
    with pytest.raises(RuntimeError, match=r"200.*\(3, 199\)"):
        layer(torch.randn(3, 199))
    with pytest.raises(TypeError, match="floating-point"):
        layer(torch.ones(3, 200, dtype=torch.int64))
    with pytest.raises(TypeError, match="Conv1d"):
        ApproxLinear.from_linear(nn.Conv1d(2, 2, 1))
    with pytest.raises(ValueError, match="meta"):
        ApproxLinear.from_linear(nn.Linear(4, 4, device="meta"))
    with pytest.raises(RuntimeError, match="meta"):
        layer.to("meta")(torch.randn(3, 200))


@any_config
def test_zero_rows_and_weights_give_the_bias(kernel, dense, config):
    bias = dense.bias.expand(2, 90)
    assert torch.equal(ApproxLinear.from_linear(dense, config)(torch.zeros(2, 200)), bias)
    dense.weight.data.zero_()
    layer = ApproxLinear.from_linear(dense, config, torch.randn(40, 200))
    assert torch.equal(layer(torch.randn(2, 200)), bias)


@pytest.mark.parametrize(
    ("rows_by", "weight_by"), [(1e-40, 1), (1e30, 1), (1, 1e30), (1, 1e-40), (1e-25, 1e25)]
)
def test_extreme_magnitudes(kernel, rows_by, weight_by):
    dense, rows = nn.Linear(200, 90, bias=False), torch.randn(40, 200) * rows_by
    dense.weight.data *= weight_by
    layer = ApproxLinear.from_linear(dense, calibration=rows)
    assert layer(rows).isfinite().all()
    if rows_by * weight_by > 1e-30:
        assert error(layer(rows), dense(rows)) < 0.02


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_a_bad_row_stays_in_its_row(kernel, layer, poison):
    rows = torch.randn(8, 200)
    clean = layer(rows)
    rows[3, 17] = poison
    found, others = layer(rows), torch.arange(8) != 3
    assert not found[3].isfinite().any()
    assert torch.equal(found[others], clean[others])


def test_rows_do_not_affect_each_other(kernel, layer):
    rows = torch.randn(23, 200) * 1000
    rows[10] /= 1000
    # torch's own float32 products round differently at different heights; the kernels do not.
    tolerance = 1e-6 if kernel == "torch" else 0
    torch.testing.assert_close(layer(rows)[10], layer(rows[10]), rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("cast", [nn.Module.to, nn.Module.type])
@any_config
def test_casts_leave_codes_and_scales_alone(dtype, cast, config):
    dense, rows = nn.Linear(200, 90, bias=False), torch.randn(5, 200) * 100
    dense.weight.data *= 1e-4
    layer = ApproxLinear.from_linear(dense, config)
    before = layer(rows.to(dtype).float())
    assert cast(layer, dtype).weight.dtype == dtype
    assert torch.equal(layer(rows.to(dtype)), before.to(dtype))


def test_autocast(kernel, dense, layer):
    rows = torch.randn(5, 200)
    with torch.autocast("cpu"):
        found, dtype = layer(rows), dense(rows).dtype
    assert torch.equal(found, layer(rows).to(dtype))


@any_config
@pytest.mark.parametrize("called", [False, True])
def test_copies(dense, config, called):
    layer, other, rows = ApproxLinear.from_linear(dense, config), ApproxLinear(200, 90), torch.randn(30, 200)
    if called:
        layer(rows), other(rows)
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), other):
        assert torch.equal(twin(rows), layer(rows))
        assert twin.description() == layer.description()


@pytest.mark.parametrize("config", [None, CONFIGS["published"]])
def test_gradients(kernel, dense, config):
    layer = ApproxLinear.from_linear(dense, config)
    rows, upstream = torch.randn(2, 6, 200, requires_grad=True), torch.randn(2, 6, 90)
    found = torch.autograd.grad(layer(rows), (rows, layer.bias), upstream)
    expected = torch.autograd.grad(dense(rows), (rows, dense.bias), upstream)
    assert error(found[0], expected[0]) < 0.015
    torch.testing.assert_close(found[1], expected[1])


@any_config
def test_compile_and_export(dense, config):
    layer, rows = ApproxLinear.from_linear(dense, config), torch.randn(40, 200)
    batch = {0: torch.export.Dim("batch")}
    exported = torch.export.export(layer, (torch.randn(3, 200),), dynamic_shapes=(batch,)).module()
    compiled = torch.compile(layer, fullgraph=True, backend="inductor" if config is None else "aot_eager")
    for traced in (exported, compiled):
        torch.testing.assert_close(traced(rows), layer(rows))


def test_shapes_on_the_meta_device(layer):
    skeleton = ApproxLinear.from_description(layer.description(), device="meta")
    assert skeleton(torch.empty(4, 200, device="meta")).shape == (4, 90)


def test_a_meta_skeleton_is_filled_by_assignment(layer):
    skeleton, rows = ApproxLinear(200, 90, device="meta"), torch.randn(4, 200)
    skeleton.load_state_dict(layer.state_dict(), assign=True)
    assert torch.equal(skeleton(rows), layer(rows))


def test_gradients_after_building_or_loading_in_inference_mode(dense, layer):
    with torch.inference_mode():
        built = ApproxLinear.from_linear(dense, ApproxConfig(k=8), torch.randn(50, 200))
        layer.load_state_dict(built.state_dict())
    rows = torch.randn(3, 200, requires_grad=True)
    assert torch.equal(*(torch.autograd.grad(each(rows).sum(), rows)[0] for each in (built, layer)))


def test_python_threads(dense):
    layers = ApproxLinear.from_siblings([dense, nn.Linear(200, 40)])
    batches = torch.randn(24, 60, 200)

    @torch.no_grad()
    def run(rows):
        return torch.cat([layer(rows) for layer in layers], 1)

    with ThreadPoolExecutor(3) as pool:
        assert all(map(torch.equal, pool.map(run, batches), map(run, batches)))


@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_worker(layer):
    rows = torch.randn(300, 200)
    expected = layer(rows)  # starts the parent's threads before the fork
    loader = torch.utils.data.DataLoader(
        rows,
        batch_size=100,
        num_workers=1,
        collate_fn=lambda some: layer(torch.stack(some)).detach(),
        multiprocessing_context="fork",
    )
    torch.testing.assert_close(torch.cat(list(loader)), expected)


@any_config
def test_no_hidden_randomness(dense, config):
    rows, before = torch.randn(100, 200), torch.get_rng_state()
    first = ApproxLinear.from_linear(dense, config, rows).state_dict()
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(1)
    torch.testing.assert_close(
        ApproxLinear.from_linear(dense, config, rows).state_dict(), first, rtol=0, atol=0
    )


def test_the_weight_is_lazy_and_read_only(dense, layer, monkeypatch):
    assert error(layer.weight + 0, dense.weight) < 0.015
    assert layer.weight.detach().cpu().numpy().tolist() == layer.weight.tolist()
    for write in (
        lambda: layer.weight.add_(1),
        lambda: layer.weight.data.zero_(),
        lambda: layer.weight.__setitem__(0, 1),
        lambda: setattr(layer.weight, "data", dense.weight.data),
        lambda: setattr(layer, "weight", dense.weight),
    ):
        with pytest.raises(RuntimeError, match="read-only"):
            write()
    monkeypatch.setattr(ApproxLinear, "dense_weight", None)
    assert (layer.weight.shape, layer.weight.dtype) == ((90, 200), torch.float32)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "view",
    [
        lambda weight: weight.data[3],
        lambda weight: weight[:8],
        lambda weight: weight.T[2:5, 1],
        lambda weight: weight.view(-1),
        lambda weight: weight.detach().reshape(45, 400).chunk(3)[1],
        lambda weight: weight.float().diagonal(),
    ],
)
def test_a_view_of_the_weight_reads_right_and_refuses_writes(layer, view, mode):
    with mode():
        expected = view(layer.dense_weight())
        assert torch.equal(view(layer.weight), expected)
        for write in (
            torch.Tensor.zero_,
            lambda part: part.copy_(expected),
            lambda part: torch._foreach_zero_([part]),
        ):
            with pytest.raises(RuntimeError, match="read-only"):
                write(view(layer.weight))
        assert not view(layer.weight).clone().zero_().any()
        assert not layer.weight.double().zero_().any()
        assert not layer.weight.T.reshape(-1).clone().zero_().any()
