"""torch's private names, each with what happens when it is gone.

Those that every `nn.Module` subclass relies on are used directly: `_modules`, `_parameters` and `_buffers`,
and the overrides of `_apply` and `_load_from_state_dict`.
"""

import contextlib
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchapprox.compat.missing import MissingInternal


def _find(path: str, default: Any = None) -> Any:
    try:
        return pkgutil.resolve_name(f"torch{path}")
    except (ImportError, AttributeError):
        return default


# Tracing and transforms. If torch cannot tell, the answer is yes, and calls take the slower, general route.

in_dispatch_mode: Callable[[], bool] = _find(
    ".utils._python_dispatch:is_in_torch_dispatch_mode", lambda: True
)
_in_functorch = _find(":_C._are_functorch_transforms_active", lambda: True)


def in_transform() -> bool:
    """Whether forward-mode differentiation or a `torch.func` transform is active."""
    return _in_functorch() or getattr(forward_ad, "_current_level", 0) >= 0


# Quicker products. Without them, float32 matrix products do the work.


def int_mm(a: Tensor, b: Tensor, **out: Tensor) -> Tensor:
    """`a @ b` of int8 matrices, as int32. `ops.linear.in_torch.int_mm_is_usable` tries it before any use."""
    return torch._int_mm(a, b, **out)


has_vnni: Callable[[], bool] = _find(":cpu._is_vnni_supported", lambda: False)
onednn_linear: Any = _find(":ops.mkldnn._linear_pointwise") if torch.backends.mkldnn.is_available() else None


# Watching operators. Without these, `patch` refuses to run a model, and `layer.weight` is a dense copy.

_HAS_SCHEMAS = _find(":ops.aten.add_.Tensor._schema") is not None
_DispatchMode: Any = _find(".utils._python_dispatch:TorchDispatchMode", object)
make_wrapper_subclass: Any = _find(":Tensor._make_wrapper_subclass") if _HAS_SCHEMAS else None
_CPU_ATTENTION = _find(":ops.aten._scaled_dot_product_flash_attention_for_cpu", False)
_MODE_SWITCHES = [
    _find(":_C.DisableTorchFunction", contextlib.nullcontext),
    _find(":_C._DisableTorchDispatch", contextlib.nullcontext),
]


class DispatchMode(_DispatchMode):
    """A context in which every ATen operator goes through the subclass's `__torch_dispatch__`."""

    def __init__(self) -> None:
        if _DispatchMode is object or not _HAS_SCHEMAS:
            raise MissingInternal.of("torch", "TorchDispatchMode or operator schemas", "calibrate a model")
        super().__init__()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import the compiler, which costs seconds and memory


@contextlib.contextmanager
def outside_modes() -> Iterator[None]:
    """Hides the operators that run inside from function modes and dispatch modes."""
    with _MODE_SWITCHES[0](), _MODE_SWITCHES[1]():
        yield


def written_by(operator: Any, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that an ATen operator changes in place."""
    schema = getattr(operator, "_schema", None)  # higher-order operators have none
    if schema is None or not schema.is_mutable:
        return []
    return [
        leaf
        for index, formal in enumerate(schema.arguments)
        if formal.alias_info is not None and formal.alias_info.is_write
        for leaf in leaves(args[index] if index < len(args) else kwargs.get(formal.name))
    ]


def multiply_adds(operator: Any, args: Any, kwargs: dict[str, Any], result: Any) -> float:
    """An ATen operator's, by torch's own formulas. It is 0 where there is none, or for a nested tensor."""
    from torch.utils.flop_counter import flop_registry

    packet = getattr(operator, "overloadpacket", None)
    if any(isinstance(each, Tensor) and each.is_nested for each in leaves(args)):
        return 0
    if packet is _CPU_ATTENTION:  # torch has no formula for it
        return (args[0].shape[-1] + args[2].shape[-1]) * args[0].shape[:-1].numel() * args[1].shape[-2]
    return flop_registry[packet](*args, **kwargs, out_val=result) / 2 if packet in flop_registry else 0


def storage_id(tensor: Tensor) -> int:
    """A number that is equal for tensors that share their memory."""
    storage = tensor.untyped_storage()
    return getattr(storage, "_cdata", id(storage))


def leaves(value: Any) -> list[Any]:
    """What nested lists, tuples and mappings hold. It spares us torch's private `_pytree`."""
    if isinstance(value, Mapping):
        value = list(value.values())
    return [leaf for each in value for leaf in leaves(each)] if isinstance(value, list | tuple) else [value]


# A module's bookkeeping, read off a new module so that it follows torch's changes.

MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))
# The hooks that run with a call or with its backward pass, and their flags.
CALL_HOOKS = [name for name in MODULE_ATTRIBUTES if "forward_" in name or "backward_" in name]
# The dicts and sets that a module changes in place: its tensors, submodules and hooks.
MODULE_TABLES = [name for name, value in vars(nn.Module()).items() if isinstance(value, dict | set)]
# A convolution's attributes, and the methods that compute its output.
CONV_SETTINGS = sorted(vars(nn.Conv1d(1, 1, 1, device="meta")).keys() - MODULE_ATTRIBUTES)
CONV_METHODS = tuple(name for name in ("forward", "_conv_forward") if hasattr(nn.Conv1d, name))
_STATE_DICT_HOOKS = [name for name in MODULE_TABLES if "state_dict" in name]


def state_dict_hooks(module: nn.Module) -> list[tuple[dict[int, Any], int, Callable]]:
    """Each hook on saving or loading the module's state: its table, its key there, and its function."""
    tables = (vars(module).get(name, {}) for name in _STATE_DICT_HOOKS)
    return [(table, key, getattr(hook, "hook", hook)) for table in tables for key, hook in table.items()]
