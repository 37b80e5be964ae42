"""The cache's key: a hash of everything that a patch of a loaded model depends on.

It is taken from the model in memory, not from its files or `from_pretrained`'s arguments. So it covers every
way of loading a model, and an edit that keeps a file's size and date.
"""

import functools
import json
import sys
from collections.abc import Container, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import transformers
import xxhash
from torch import Tensor, nn

from torchapprox import ops
from torchapprox.patching.config import FORMAT_VERSION, ApproxConfig

_PACKAGE = Path(__file__).parents[1]
_PLAIN_VALUES = (bool, int, float, str, type(None), torch.dtype)


def fingerprint(model: Any, config: ApproxConfig, untrained: Container[str]) -> str:
    """Raises ValueError for a model whose weights cannot be read.

    The values of the `untrained` tensors are left out, because they are new random numbers on every load.
    """
    tensors = [*model.named_parameters(), *model.named_buffers()]
    modules = list(model.named_modules(remove_duplicate=False))
    classes = {base for kind in {type(module) for _, module in modules} for base in kind.__mro__}
    facts = {
        "settings": replace(config, cache_bits=None).to_dict(),  # no layer depends on that one
        "format": FORMAT_VERSION,
        "software": [_own_code(), torch.__version__, transformers.__version__, ops.kernel_name()],
        "config": _without_location(model.config.to_dict()),
        "modules": [(name, type(each).__qualname__, _attributes(each)) for name, each in modules],
        "code": [_source_of(name) for name in sorted({kind.__module__ for kind in classes})],
        "shapes": [(name, each.dtype, each.shape, each.requires_grad) for name, each in tensors],
    }
    idle = _idle_originals(model)
    values = (each for name, each in tensors if name not in untrained and id(each) not in idle)
    return digest(json.dumps(facts, default=repr), values)


def digest(text: str, tensors: Iterable[Tensor]) -> str:
    """A 128-bit hash. XXH3 runs at the speed of memory, and SHA-256 would add seconds to each start."""
    state = xxhash.xxh3_128(text.encode())
    for tensor in tensors:
        if type(tensor) not in (Tensor, nn.Parameter) or not tensor.is_cpu or tensor.layout != torch.strided:
            raise ValueError("some of its weights are offloaded, or are not plain tensors")
        state.update(tensor.detach().contiguous().view(-1).view(torch.uint8).numpy().data)
    return state.hexdigest()


def _idle_originals(model: nn.Module) -> set[int]:
    """The ids of the weights that an adapter's `modules_to_save` stand in for, and that nothing else uses.

    They are neither run nor replaced. A classifier's are random, and transformers does not list them as such.
    """
    prefixes = tuple(
        f"{name}.original_module."
        for name, module in model.named_modules()
        if isinstance(getattr(module, "modules_to_save", None), nn.ModuleDict)
    )
    named = list(model.named_parameters(remove_duplicate=False))
    used = {id(each) for name, each in named if not name.startswith(prefixes)}
    return {id(each) for _, each in named} - used


def _attributes(module: nn.Module) -> dict[str, Any]:
    """Its settings, among them those that came from arguments of the model's constructor."""
    values = sorted(vars(module).items())
    return _without_location({name: value for name, value in values if isinstance(value, _PLAIN_VALUES)})


def _without_location(values: dict[Any, Any]) -> dict[str, Any]:
    return {
        str(name): _without_location(value) if isinstance(value, dict) else value
        for name, value in values.items()
        if not str(name).endswith("name_or_path")
    }


@functools.cache
def _own_code() -> list[str]:
    """Covers the version, and also a checkout that has changed under the same version."""
    return [xxhash.xxh3_128_hexdigest(path.read_bytes()) for path in sorted(_PACKAGE.rglob("*.py"))]


def _source_of(module_name: str) -> str:
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if file is None and module_name not in sys.builtin_module_names:
        raise ValueError(f"some of its code, in {module_name}, is in no file")
    return xxhash.xxh3_128_hexdigest(Path(file).read_bytes()) if file else module_name
