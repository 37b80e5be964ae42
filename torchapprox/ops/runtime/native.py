"""Chooses the kernel for this processor and calls into it.

A kernel `name` is exported once per instruction set, as `ta_<set>_<name>`. It checks nothing:
its Python wrapper must have checked every shape, dtype and stride.
"""

import contextlib
import ctypes
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torch

from torchapprox.compat.torch_internals import in_dispatch_mode, in_transform
from torchapprox.ops.runtime import library

REFERENCE = "torch"

# Quickest first, each with the processor features that it needs.
INSTRUCTION_SETS = {
    "avx512": {"fma", "avx512f", "avx512dq", "avx512bw", "avx512vl", "avx512_vnni"},
    "avxvnni": {"fma", "f16c", "avx2", "avx_vnni"},
    "avx2": {"fma", "f16c", "avx2"},
    "neon": {"dotprod"},
}

_REMEDY = "reinstall it with a recent g++ or clang++ on the PATH, and with pip's --no-cache-dir"

_forced: ContextVar[str | None] = ContextVar("torchapprox_kernel", default=None)


def processor_features() -> list[str]:
    """The processor's features that matter to the kernels. Empty without the native library."""
    try:
        return list(library.load().ta_processor_features().decode().split())
    except library.Unavailable:
        return []


def _supported_sets() -> list[str]:
    features = set(processor_features())
    return [name for name, needs in INSTRUCTION_SETS.items() if needs <= features]


def available_kernels() -> list[str]:
    """The kernels that run here, quickest first. The last is always the plain-torch reference."""
    return [name for name in _supported_sets() if hasattr(library.load(), f"ta_{name}_linear")] + [REFERENCE]


def _checked(name: str) -> str:
    if name not in available_kernels():
        problem = "does not run here" if name in INSTRUCTION_SETS else "is not a kernel"
        raise ValueError(f"TORCHAPPROX_KERNEL={name} {problem}; choose from {', '.join(available_kernels())}")
    return name


@functools.cache
def _default_kernel() -> str:
    if requested := os.environ.get("TORCHAPPROX_KERNEL", "").strip().lower():
        return _checked(requested)
    best = available_kernels()[0]
    if best == REFERENCE:
        try:
            library.load()
            cause = "this processor has neither AVX2 nor Arm's dot product"
            if _supported_sets():
                cause = f"its library was built without the {_supported_sets()[0]} kernel; {_REMEDY}"
        except library.Unavailable as error:
            cause = f"{error}; {_REMEDY}"
        warnings.warn(
            f"torchapprox is using its plain-torch kernel, because {cause}. Results are the same, but int8 "
            "products may be slower than exact ones. Set TORCHAPPROX_KERNEL=torch to accept this.",
            RuntimeWarning,
            stacklevel=2,
        )
    return best


def kernel_name() -> str:
    """The kernel in use on the CPU: "avx512", "avxvnni", "avx2", "neon" or the plain "torch"."""
    return _forced.get() or _default_kernel()


@contextlib.contextmanager
def using_kernel(name: str) -> Iterator[None]:
    """Forces a kernel in this thread, for tests and benchmarks."""
    token = _forced.set(_checked(name))
    try:
        yield
    finally:
        _forced.reset(token)


def serves(tensor: torch.Tensor) -> bool:
    """Whether native code can read this tensor: an ordinary one, on a CPU that has a kernel."""
    return type(tensor) in (torch.Tensor, torch.nn.Parameter) and tensor.is_cpu and kernel_name() != REFERENCE


def unobserved(*tensors: torch.Tensor | None) -> bool:
    """Whether no compiler, tracer, transform or autograd is recording operators on these tensors.

    If so, the caller may skip torch's dispatcher, which takes longer than a kernel does on one row.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or in_dispatch_mode() or in_transform():
        return False
    return not (
        tensors and torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    )


def to_c(argument: Any) -> Any:
    if isinstance(argument, int):
        return ctypes.c_int64(argument)
    if isinstance(argument, torch.Tensor):
        return ctypes.c_void_p(argument.data_ptr())
    if isinstance(argument, float):
        return ctypes.c_float(argument)
    return argument if argument is None else ctypes.byref(argument)


def call(name: str, *arguments: Any) -> None:
    """Runs a kernel. Ints go as int64_t, floats as float; tensors, None and ctypes values as pointers."""
    if getattr(library.load(), f"ta_{kernel_name()}_{name}")(*map(to_c, arguments)):
        raise out_of_memory(name)


def out_of_memory(name: str) -> MemoryError:
    return MemoryError(f"torchapprox could not allocate scratch memory for its {name} kernel")


@functools.cache
def _bound(kernel: str, name: str, arguments: int) -> Callable[..., int] | None:
    if kernel == REFERENCE:
        return None
    function = library.load()[f"ta_{kernel}_{name}"]
    function.argtypes = [ctypes.c_void_p] * arguments  # pointers are 64 bits wherever kernels exist
    return function


def bound(name: str, arguments: int) -> Callable[..., int] | None:
    """The raw C function of a kernel, for paths where `call` is too slow. None without a native kernel.

    It takes only integers, addresses and bytes, and returns true when it runs out of memory.
    """
    return _bound(_forced.get() or _default_kernel(), name, arguments)
