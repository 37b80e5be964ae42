"""Keeps old pickles loadable. A pickle names each class and function by the module that defined it then."""

import functools
import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_PACKAGE = "torchapprox"


def current(path: str) -> ModuleType:
    """Imports a module of this package, such as "nn.linear"."""
    return importlib.import_module(f"{_PACKAGE}.{path}")


_ACTIVATIONS = (
    *("OnePassReLU", "OnePassSiLU", "OnePassGELU", "OnePassSiLUActivation", "OnePassGELUActivation"),
    *("OnePassNewGELUActivation", "OnePassGELUTanh"),
)
_TRIPWIRE_HOOKS = dict.fromkeys(("_write_tripwire", "_drop_tripwire"), "patching.swap.tripwire")

# For each released module, the names that have left it. A name maps to the module that has it now, or to a
# function that returns the object. Neither is touched until a pickle asks, so model families load lazily.
# A module that is listed here must either be gone, or be one that `import torchapprox` loads.
MOVED: dict[str, dict[str, str | Callable[[], Any]]] = {
    "nn.statistics": {"RowStatistics": "nn.fitting.statistics"},
    "ops.native": {"kernel_name": "ops.runtime.native"},
    "ops.sparse": {"SparseMatrix": "ops.matrix.sparse"},
    "patching.activations": dict.fromkeys(_ACTIVATIONS, "blocks.activations"),
    "patching.experts": dict.fromkeys(("ExpertStack", "new_unstacked"), "patching.swap.experts"),
    "patching.families": {},  # Python imports a module's parent first
    "patching.families.gpt2": {"FusedGPT2MLP": "blocks.families.gpt2"},
    "patching.families.gpt_neo": dict.fromkeys(
        ("FusedGPTNeoMLP", "KernelGPTNeoSelfAttention"), "blocks.families.gpt_neo"
    ),
    "patching.quantizer": {"ApproxQuantizer": "checkpoints.quantizer"},
    "patching.reporting": dict.fromkeys(("LayerReport", "Report", "report"), "reporting.layers"),
    "patching.state_dicts": {"_follow_state": "patching.swap.state_dicts"},
    "patching.swap": {**_TRIPWIRE_HOOKS},
    "patching.tripwire": {**_TRIPWIRE_HOOKS},
}


def _find(path: str, name: str) -> Any:
    if name not in MOVED[path]:
        raise AttributeError(f"module '{_PACKAGE}.{path}' has no attribute {name!r}")
    place = MOVED[path][name]
    return getattr(current(place), name) if isinstance(place, str) else place()


def register() -> None:
    """Gives each listed module a `__getattr__`, and adds an empty module in place of each that is gone."""
    for path in MOVED:
        name = f"{_PACKAGE}.{path}"
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = functools.partial(_find, path)
