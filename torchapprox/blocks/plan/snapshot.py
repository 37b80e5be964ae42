"""Reads a block's submodules and settings, and detects later edits."""

from operator import is_
from typing import Any

from torch import nn

from torchapprox.blocks.guards.hooks import has_hooks
from torchapprox.compat.model_code import HOOK_TABLES
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported

CONTAINERS = (nn.ModuleList, nn.ModuleDict, nn.ParameterDict)


class BlockSnapshot(Snapshot):
    """A snapshot of a block's submodules, and of each setting and tensor that is read through it.

    It never refers to the block, which stores it: a reference cycle would delay freeing both.
    """

    def __init__(self, block: nn.Module, left_out: tuple[str, ...] = ()) -> None:
        """The modules at the paths `left_out` are not watched, since Python still calls them."""
        super().__init__()
        self._left_out = left_out
        self.modules: dict[str, nn.Module] = {}  # by path
        self._children = block._modules
        self._own_settings: dict[str, Any] = {}
        self._lists: list[list[Any]] = []
        self._list_items: list[list[Any]] = []
        self._held: list[object] = []
        self._gather(block, "")
        self._members = list(self.modules.values())
        self._types = list(map(type, self._members))
        # A method that is set on one module makes its `__dict__` longer.
        self._attributes = list(map(vars, self._members))
        self._hook_owners = [table for table in self._attributes for _ in HOOK_TABLES]
        self._attributes += [module._modules for module in self._members if isinstance(module, CONTAINERS)]
        self._lengths, self._own_length = list(map(len, self._attributes)), len(vars(block))
        self._hook_keys = list(HOOK_TABLES) * len(self._members)

    def _gather(self, parent: nn.Module, prefix: str) -> None:
        for name in parent._modules:
            if (child := self.get(parent._modules, name)) is not None and prefix + name not in self._left_out:
                self.modules[prefix + name] = child
                self._gather(child, f"{prefix}{name}.")

    def module(self, path: str) -> Any:
        if path not in self.modules:
            owner, _, name = path.rpartition(".")
            self.get(self.module(owner)._modules if owner else self._children, name)  # it may be added later
            raise Unsupported(f"it has no module {path}")
        return self.modules[path]

    def within(self, path: str) -> list[str]:
        """The paths of a module's descendants."""
        return [other for other in self.modules if other.startswith(f"{path}.")]

    def items(self, setting: Any) -> Any:
        """Returns the setting. If it is a list, an edit in place counts as a change."""
        if isinstance(setting, list):
            self._lists.append(setting)
            self._list_items.append(list(setting))
        return setting

    def hold(self, struct: Any) -> Any:
        """Keeps alive what another struct points at, and returns it."""
        self._held.append(struct)
        return struct

    def setting(self, block: nn.Module, path: Any) -> Any:
        """The instance attribute at a dotted path, or None. Anything but a string is returned as it is."""
        if not isinstance(path, str):
            return path
        owner, _, name = path.rpartition(".")
        if not owner:
            self._own_settings[name] = vars(block).get(name)
            return self._own_settings[name]
        holder = self.modules[owner] if owner in self.modules else self.setting(block, owner)
        if not hasattr(holder, "__dict__"):
            raise Unsupported(f"it has no {owner}")
        return self.get(vars(holder), name)

    def matches(self, block: nn.Module) -> bool:
        """Whether everything that was read is unchanged."""
        own = self._own_settings
        return (
            block._modules is self._children
            and self.holds()
            and self._lists == self._list_items
            and list(map(type, self._members)) == self._types
            and list(map(len, self._attributes)) == self._lengths
            and len(vars(block)) == self._own_length
            and all(map(is_, map(vars(block).get, own), own.values()))
        )

    def hooked(self) -> str | None:
        """The path of the first submodule that has a hook."""
        if not any(map(dict.get, self._hook_owners, self._hook_keys)):
            return None
        return next((path for path, module in self.modules.items() if has_hooks(module)), None)
