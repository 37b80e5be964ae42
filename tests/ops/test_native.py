"""Finding the library and choosing a kernel, on this machine and on pretended ones."""

import ctypes
import functools
import sys
import types
import warnings

import pytest
import torch

import torchapprox as ta
from torchapprox.ops.linear.convolution import Convolution
from torchapprox.ops.linear.layout import Layer
from torchapprox.ops.linear.likeliest import Refinement
from torchapprox.ops.linear.projection import Adapter, Projection
from torchapprox.ops.runtime import library, native
from torchapprox.ops.runtime.values import Strided, Values
from torchapprox.ops.transformer.attention import Attention
from torchapprox.ops.transformer.batch import SEQUENCE_FIELDS, BatchStruct
from torchapprox.ops.transformer.chain import STEP_FIELDS
from torchapprox.ops.transformer.sublayer import Expert, Norm, Sublayer

AVX2 = "fma f16c avx2"
AVX512 = f"{AVX2} avx512f avx512dq avx512bw avx512vl"


@pytest.fixture(autouse=True)
def _first_use(monkeypatch):
    monkeypatch.delenv("TORCHAPPROX_KERNEL", raising=False)
    monkeypatch.setattr(native, "_default_kernel", functools.cache(native._default_kernel.__wrapped__))


def pretend(monkeypatch, features, built=tuple(native.INSTRUCTION_SETS)):
    symbols = {f"ta_{name}_linear": None for name in built}
    fake = types.SimpleNamespace(ta_processor_features=features.encode, **symbols)
    monkeypatch.setattr(library, "load", lambda: fake)


def search_only(monkeypatch, folder):
    monkeypatch.setattr(library, "_package_folders", lambda: [folder])
    monkeypatch.setattr(library, "load", library.load.__wrapped__)


def layer_error():
    dense, rows = torch.nn.Linear(256, 64), torch.randn(9, 256)
    with torch.no_grad():
        return (ta.ApproxLinear.from_linear(dense)(rows) - dense(rows)).norm() / dense(rows).norm()


@pytest.mark.parametrize(
    ("features", "expected"),
    [
        (f"{AVX512} avx512_vnni avx_vnni amx_int8", "avx512"),
        (f"{AVX512} avx512_vnni", "avx512"),
        (AVX512, "avx2"),
        (f"{AVX2} avx_vnni", "avxvnni"),
        (AVX2, "avx2"),
        ("dotprod", "neon"),
    ],
)
def test_the_quickest_kernel_is_chosen(monkeypatch, features, expected):
    pretend(monkeypatch, features)
    assert ta.kernel_name() == expected


def test_a_kernel_that_an_old_compiler_left_out_is_passed_over(monkeypatch):
    pretend(monkeypatch, f"{AVX2} avx_vnni", built=["avx512", "avx2"])
    assert ta.kernel_name() == "avx2"


@pytest.mark.parametrize(
    ("features", "built", "cause"),
    [("", ["avx2"], "neither AVX2"), ("avx2", ["avx2"], "neither AVX2"), ("dotprod", [], "without the neon")],
)
def test_with_no_kernel_to_run_it_says_why_once_and_works(monkeypatch, features, built, cause):
    pretend(monkeypatch, features, built)
    with pytest.warns(RuntimeWarning, match=f"{cause}.*slower") as caught:
        assert layer_error() < 0.02
        assert ta.kernel_name() == "torch"
    assert len(caught) == 1


@pytest.mark.parametrize(("content", "cause"), [(None, "was not built"), (b"damaged", "does not load")])
def test_without_its_library_it_says_why_and_works(monkeypatch, tmp_path, content, cause):
    if content:
        (tmp_path / library.file_names("torchapprox", sys.platform)[0]).write_bytes(content)
    search_only(monkeypatch, tmp_path)
    with pytest.warns(RuntimeWarning, match=f"{cause}.*g\\+\\+ or clang\\+\\+.*slower"):
        assert layer_error() < 0.02
    assert (ta.kernel_name(), native.processor_features()) == ("torch", [])


def test_a_torch_that_does_not_share_its_threads_falls_back(monkeypatch, native_kernel):
    monkeypatch.setattr(library, "load", library.load.__wrapped__)
    monkeypatch.setattr(library, "_torch_runtime", object)
    with pytest.warns(RuntimeWarning, match="does not share its threads"):
        assert native._default_kernel() == "torch"


@pytest.mark.skipif(sys.platform != "linux", reason="tried on Linux alone")
def test_torch_is_found_where_conda_puts_it(monkeypatch, tmp_path):
    def address():
        return ctypes.cast(library._torch_runtime().torch_parallel_for, ctypes.c_void_p).value

    expected = address()
    monkeypatch.setattr(torch, "__file__", str(tmp_path / "__init__.py"))
    assert address() == expected


@pytest.mark.parametrize(
    ("platform", "name"),
    [
        ("linux", "libtorchapprox.so"),
        ("darwin", "libtorchapprox.dylib"),
        ("win32", "torchapprox.dll"),
        ("win32", "libtorchapprox.dll"),
    ],
)
def test_each_system_finds_its_own_file(monkeypatch, tmp_path, platform, name):
    for other in {"libtorchapprox.so", "libtorchapprox.dylib", name}:
        (tmp_path / other).touch()
    monkeypatch.setattr(library, "sys", types.SimpleNamespace(platform=platform))
    monkeypatch.setattr(library, "ctypes", types.SimpleNamespace(CDLL=str))
    assert library._open("torchapprox", [tmp_path / "missing", tmp_path]) == str(tmp_path / name)


@pytest.mark.parametrize("name", native.available_kernels())
def test_the_environment_forces_a_kernel_silently(monkeypatch, name):
    monkeypatch.setenv("TORCHAPPROX_KERNEL", f"{name.upper()} ")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ta.kernel_name() == name
        assert layer_error() < 0.02


def test_forcing_torch_needs_no_library(monkeypatch, tmp_path):
    search_only(monkeypatch, tmp_path)
    test_the_environment_forces_a_kernel_silently(monkeypatch, "torch")


def test_an_empty_variable_forces_nothing(monkeypatch):
    pretend(monkeypatch, AVX2)
    monkeypatch.setenv("TORCHAPPROX_KERNEL", "")
    assert ta.kernel_name() == "avx2"


@pytest.mark.parametrize(("name", "problem"), [("avx512", "does not run here"), ("quick", "is not a kernel")])
def test_a_kernel_that_cannot_run_is_refused(monkeypatch, name, problem):
    pretend(monkeypatch, AVX2)
    monkeypatch.setenv("TORCHAPPROX_KERNEL", name)
    with pytest.raises(ValueError, match=f"TORCHAPPROX_KERNEL={name} {problem}; choose from avx2, torch"):
        ta.kernel_name()


SIZES = {
    **{
        each.__name__: ctypes.sizeof(each)
        for each in (Values, Strided, Layer, Projection, Adapter, Refinement)
    },
    **{each.__name__: ctypes.sizeof(each) for each in (Attention, Norm, Sublayer, Expert)},
    "Batch": ctypes.sizeof(BatchStruct),
    "Sequence": 8 * len(SEQUENCE_FIELDS),
    "Step": 8 * len(STEP_FIELDS),
    "Convolution": ctypes.sizeof(Convolution),
}


@pytest.mark.parametrize("name", SIZES)
def test_a_struct_has_the_size_that_the_library_gives_it(native_kernel, name):
    size = ctypes.c_int64()
    native.call("struct_size", ctypes.create_string_buffer(name.encode()), size)
    assert size.value == SIZES[name]
