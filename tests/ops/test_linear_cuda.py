"""The CUDA operators: their own source and Python wrapper on the processor, and on a GPU if there is one."""

import contextlib
import ctypes
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchapprox.nn.fitting import factors
from torchapprox.ops.linear import in_torch, on_cuda
from torchapprox.ops.linear.activation import activate
from torchapprox.ops.linear.layout import RoundedWeight, weight_spec
from torchapprox.ops.linear.operator import int8_linear
from torchapprox.ops.matrix.matmul import int8_matmul
from torchapprox.ops.runtime import library, native

ROOT = Path(__file__).resolve().parents[2]
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def host_library(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("c++"):
        pytest.skip("running the CUDA operators on the processor needs Linux and a compiler")
    path = tmp_path_factory.mktemp("cuda") / "on_host.so"
    source = ROOT / "tests/native/cuda_on_host.cpp"
    command = ["c++", "-std=c++17", "-O1", "-shared", "-fPIC", f"-I{ROOT / 'csrc'}", source, "-o", path]
    subprocess.run(command, check=True)
    return ctypes.CDLL(str(path))


@pytest.fixture
def on_host(monkeypatch, host_library):
    monkeypatch.setattr(library, "load_cuda", lambda: host_library)
    monkeypatch.setattr(on_cuda, "_on_current_stream", lambda device: contextlib.nullcontext((0, None)))
    return CPU


@pytest.fixture(params=["host", "gpu"])
def device(request, monkeypatch):
    """A device on which `int8_linear` takes the CUDA operators."""
    if request.param == "host":
        monkeypatch.setattr(on_cuda, "serves", lambda tensor: True)
        return request.getfixturevalue("on_host")
    if not torch.cuda.is_available():
        pytest.skip("no GPU")
    try:
        library.load_cuda()
    except library.NotBuilt:
        pytest.skip("installed without TORCHAPPROX_CUDA=1")
    assert on_cuda.serves(torch.ones(1, device="cuda"))
    return torch.device("cuda")


def fitted(in_features, out_features, rank=16):
    dense = torch.randn(out_features, in_features)
    basis = factors.find_basis([dense], None, min(rank, in_features, out_features), 0)
    return dense, factors.Rounding(basis, True, 0, mixed=True)(dense)


def run(device, rows, weight, bias, out_features):
    weight = RoundedWeight(*(tensor.to(device) for tensor in weight))
    bias = None if bias is None else bias.to(device)
    return int8_linear(rows.to(device), weight, bias, out_features, True).cpu()


@pytest.mark.parametrize(
    ("count", "in_features", "out_features", "rank"),
    [(1, 1, 1, 1), (9, 65, 33, 5), (17, 768, 257, 16), (8, 2048, 40, 36), (4, 11264, 5, 4), (4, 11265, 5, 4)],
)
def test_they_match_the_reference_and_the_exact_product(device, count, in_features, out_features, rank):
    (dense, weight), bias = fitted(in_features, out_features, rank), torch.randn(out_features)
    rows = torch.full((count, in_features + 5), torch.nan)[:, 2 : 2 + in_features].normal_()
    found = run(device, rows, weight, bias, out_features)
    size = rows.norm(dim=1) * out_features**0.5
    errors = (found - in_torch.linear(rows, weight, bias, out_features)).norm(dim=1) / size
    # A value within float32 rounding of a half may round either way, which moves its row by one code.
    assert errors.max() < 2e-3
    assert errors.median() < 2e-6
    assert (found - (rows.double() @ dense.double().T + bias)).norm() < 0.02 * size.norm()


def test_a_row_depends_on_itself_alone(device, monkeypatch):
    monkeypatch.setattr(on_cuda, "_BLOCK_ELEMENTS", 1)
    rows, (_, weight), bias = torch.randn(35, 70), fitted(70, 20), torch.randn(20)
    rows[0], rows[1, 69], rows[2, 3] = 0, torch.nan, torch.inf
    rows[3] *= 1e30
    rows[4] *= 1e-40
    found = run(device, rows, weight, bias, 20)
    assert torch.equal(found[0], bias)
    assert not found[1:3].isfinite().any()
    assert found[3:].isfinite().all()
    assert torch.equal(found[33:34], run(device, rows[33:34], weight, bias, 20))
    assert run(device, rows[:0], weight, bias, 20).shape == (0, 20)


def first_use():
    return on_cuda._is_trusted.__wrapped__(CPU)


def test_sound_operators_pass_their_first_use_check(on_host, native_kernel):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert first_use()
        with native.using_kernel("torch"):
            assert not first_use()


@pytest.mark.parametrize("fault", [lambda sums: sums + 30, lambda sums: sums.roll(1, 0)])
def test_a_wrong_result_falls_back_with_a_warning(on_host, native_kernel, monkeypatch, fault):
    launch = on_cuda._launch

    def faulty(name, device, layer, operand, *rest):
        launch(name, device, layer, fault(operand) if name == "finish" else operand, *rest)

    monkeypatch.setattr(on_cuda, "_launch", faulty)
    with pytest.warns(RuntimeWarning, match="plain torch on cpu.*a test product is off"):
        assert not first_use()


def test_a_failed_launch_falls_back_with_a_warning(on_host, native_kernel, monkeypatch):
    monkeypatch.setattr(on_cuda, "_WIDEST_SHARED_ROW", 1 << 20)
    monkeypatch.setattr(on_cuda, "_TRIAL_SHAPES", [(1, 1 << 14, 1)])
    with pytest.warns(RuntimeWarning, match="prepare failed: invalid configuration"):
        assert not first_use()


def test_an_install_without_the_operators_is_silent(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "load_cuda", lambda: library._open("torchapprox_cuda", [tmp_path]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not first_use()


class DeviceLog(TorchDispatchMode):
    """Notes the device of every result but single numbers."""

    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.devices |= {t.device.type for t in tree_leaves(result) if torch.is_tensor(t) and t.dim()}
        return result


@pytest.mark.parametrize("int_mm", [False, True])
def test_the_plain_path_stays_on_the_input_device(monkeypatch, int_mm):
    other = "lazy"  # a CPU build of torch cannot index even a fake "cuda" tensor
    monkeypatch.setattr(in_torch, "int_mm_is_usable", lambda device: int_mm)
    with FakeTensorMode():
        rows, bias = torch.empty(5, 200, device=other), torch.empty(70, device=other)
        spec = weight_spec(200, 70, 16).values()
        weight = RoundedWeight(*(torch.empty(shape, dtype=dtype, device=other) for shape, dtype in spec))
        if int_mm:
            monkeypatch.setattr(in_torch, "Tensor", type(rows))
        with DeviceLog() as log:
            out = activate(in_torch.linear(rows, weight, bias, 70), "gelu")
            dense = in_torch.dense_weight(weight, 200, 70)
        product = int8_matmul(rows, dense.T)
    assert log.devices == {other}
    assert (out.shape, dense.shape, product.shape) == ((5, 70), (70, 200), (5, 70))
    assert product.device == rows.device
