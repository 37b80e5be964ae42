"""Reads a block's modules and settings, and later tells in microseconds whether any of them has changed."""

import inspect
import sys
from operator import attrgetter, is_
from typing import Any

from torch import nn

from torchapprox.blocks.watching import HOOK_TABLES, is_idle, is_stock
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported

# What a block's code calls beside its modules' methods.
_FUNCTIONS = ("apply_rotary_pos_emb", "rotate_half", "eager_attention_forward")

_requires_call = attrgetter(*HOOK_TABLES)


def stock_class(module: nn.Module) -> type:
    """The class that the module had before it was given one of this package's."""
    kind = type(module)
    return kind.__bases__[-1] if kind.__module__.startswith(f"{__package__}.") else kind


class Parts:
    """It never refers to the block itself, which is then freed as soon as it is dropped."""

    def __init__(self, block: nn.Module) -> None:
        self.snapshot = Snapshot()
        self.modules: dict[str, nn.Module] = {}
        self._children = block._modules
        self._own: dict[str, Any] = {}
        self._classes: list[type] = []
        self._method_names: list[str] = []
        self._methods: list[Any] = []
        self._gather(block, "")
        self._members = list(self.modules.values())
        self._types = list(map(type, self._members))
        self._tables = list(map(vars, self._members))
        # A method that is replaced on one module makes its table longer.
        self._lengths = list(map(len, self._tables))
        self._hook_owners = [table for table in self._tables for _ in HOOK_TABLES]
        self._hook_keys = list(HOOK_TABLES) * len(self._tables)

    def _gather(self, parent: nn.Module, prefix: str) -> None:
        for name in parent._modules:
            if (child := self.snapshot.get(parent._modules, name)) is not None:
                self.modules[prefix + name] = child
                self._gather(child, f"{prefix}{name}.")

    def module(self, path: str) -> Any:
        if path not in self.modules:
            owner, _, name = path.rpartition(".")
            self.snapshot.get(self.module(owner)._modules if owner else self._children, name)
            raise Unsupported(f"it has no module {path}")
        return self.modules[path]

    def setting(self, block: nn.Module, path: Any) -> Any:
        """The attribute at a dotted path. Anything but a string stands for itself."""
        if not isinstance(path, str):
            return path
        owner, _, name = path.rpartition(".")
        if not owner:
            self._own[name] = vars(block).get(name)
            return self._own[name]
        holder = self.modules[owner] if owner in self.modules else self.setting(block, owner)
        if not hasattr(holder, "__dict__"):
            raise Unsupported(f"it has no {owner}")
        return self.snapshot.get(vars(holder), name)

    def check_code(self, block: nn.Module) -> None:
        """Raises unless every method that the block would run is torch's, transformers' or this package's."""
        for path, module in {"": block, **self.modules}.items():
            kind = stock_class(module)
            names = {"forward", *(name for name, value in vars(kind).items() if inspect.isfunction(value))}
            if not kind.__module__.startswith("transformers.models."):
                names = {"forward"}
            for name in sorted(names - {"__init__", "extra_repr"}):
                if (kind, name) not in zip(self._classes, self._method_names, strict=True):
                    self._classes.append(kind)
                    self._method_names.append(name)
                    self._methods.append(getattr(kind, name))
                method = getattr(type(module), name)
                if name in vars(module) and (path or name != "forward"):
                    method = self.setting(block, f"{path}.{name}".lstrip("."))
                    # accelerate leaves the class's own method on a module when it removes its hook.
                    if getattr(method, "__self__", None) is not module:
                        method = None
                if not (is_stock(method) and is_stock(getattr(kind, name))):
                    raise Unsupported(f"{path or 'the block'} has a {name} of its own")
            for name, function in vars(module).get("_kernel_funcs", {}).items():
                if self.snapshot.get(vars(function), "forward") is not None:
                    raise Unsupported(f"{path} has another kernel for {name}")
        code = vars(sys.modules[stock_class(block).__module__])
        for name in _FUNCTIONS:
            function = self.snapshot.get(code, name) if name in code else None
            if function is not None and not is_stock(function):
                raise Unsupported(f"transformers' {name} has been replaced")

    def hold(self, block: nn.Module) -> bool:
        """Whether all that was read is still so."""
        own = self._own
        return (
            block._modules is self._children
            and self.snapshot.holds()
            and list(map(type, self._members)) == self._types
            and list(map(len, self._tables)) == self._lengths
            and list(map(getattr, self._classes, self._method_names)) == self._methods
            and (not own or all(map(is_, map(vars(block).get, own), own.values())))
        )

    def hooked(self) -> str | None:
        """The first part with a hook that must run. Hooks on the block itself run either way."""
        if any(map(dict.get, self._hook_owners, self._hook_keys)):
            for path, module in self.modules.items():
                after, before = _requires_call(module)
                if before or (after and not all(map(is_idle, after.values()))):
                    return path
        return None
