"""Tells whether a library's methods and functions are still the ones that it defined.

Native code does the work of some Python code without calling it, so it must not run once that code has been
replaced. A function counts as stock if, with the library's own decorators removed, its code object has the
expected name and comes from the expected file.
"""

import inspect
import operator
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from transformers import cache_utils
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from torchapprox.blocks.subclasses import once_per_class, stock_class
from torchapprox.compat.model_code import CALL_METHODS, EXPERT_GATE, GATE_HOME, HOOK_TABLES, function_inside
from torchapprox.compat.paged_cache import COMPILER_GUARD

# These stand for the functions that transformers has registered under their names. Continuous batching puts
# the second in the place of eager attention.
SDPA, PAGED_EAGER = "sdpa", "paged|eager"
_REGISTERED = {
    SDPA: ("transformers.integrations.sdpa_attention", "sdpa_attention_forward"),
    PAGED_EAGER: ("transformers.integrations.eager_paged", "eager_paged_attention_forward"),
}
RELEASED_NAME = "torchapprox"  # in the place of "sdpa", in the config of a model pickled with format 1 or 2
# Native code stores keys and values in the place of these.
CACHE_METHODS = tuple(
    (getattr(cache_utils, kind + part), "update")
    for kind in ("Dynamic", "Static")
    for part in ("Cache", "Layer", "SlidingWindowLayer")
)
_NOT_FOLLOWED = ("torchapprox.", "peft.")


class _Replaced(Exception):
    """The message names the code."""


class StockCode:
    """The code behind some methods. Get one from `code_of`, so that a model's blocks share it."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self._parts = parts
        self._search = _Search(parts)

    def replaced(self) -> str | None:
        """The name of the first function that is not stock. It takes microseconds if nothing has changed."""
        search = self._search
        if not all(
            map(operator.is_, map(operator.call, search.getters, search.owners, search.keys), search.found)
        ):
            search = self._search = _Search(self._parts)
        return search.replaced


@once_per_class
def code_of(*parts: Any) -> StockCode:
    """Each part is a module's class, a (class, method name) pair, or an attention function's registered name.

    A class stands for its `forward`, with the methods and functions that this calls by name.
    """
    return StockCode(parts)


@once_per_class
def method_names(kind: type) -> tuple[str, ...]:
    """`forward` and the other methods that a module of this class may call on itself."""
    own = (name for name, value in vars(stock_class(kind)).items() if inspect.isfunction(value))
    return (
        "forward",
        *CALL_METHODS,
        *(name for name in own if name not in ("forward", "__init__", "extra_repr")),
    )


def _home(function: Any) -> str:
    """The module that defined the function. `functools.wraps` copies `__module__`, but not this."""
    return str(function.__globals__.get("__name__"))


class _Search:
    """Looks through the code once, and records each lookup so that it can be repeated quickly."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self.getters: list[Callable[[Any, Any], Any]] = []
        self.owners: list[Any] = []
        self.keys: list[Any] = []
        self.found: list[Any] = []
        self._seen: set[tuple[int, str]] = set()
        self.replaced = None
        try:
            for part in parts:
                if isinstance(part, str):
                    self._registered(part)
                elif isinstance(part, tuple) and part[1] == EXPERT_GATE:
                    self._gate(part[0])
                elif isinstance(part, tuple):
                    self._method(*part)
                else:
                    self._call_methods(part)
                    self._method(part, "forward")
        except _Replaced as error:
            self.replaced = str(error)

    def _read(self, getter: Callable[[Any, Any], Any], owner: Any, key: Any) -> Any:
        found = getter(owner, key)
        self.getters.append(getter)
        self.owners.append(owner)
        self.keys.append(key)
        self.found.append(found)
        return found

    def _undecorated(self, function: Any) -> Any:
        """None unless it is a Python function from a file, under no decorators but its own library's."""
        decorators = set()
        while inspect.isfunction(function) and hasattr(function, "__wrapped__"):
            if _home(function) != COMPILER_GUARD:
                decorators.add(_home(function).partition(".")[0])
            function = function.__wrapped__
        if not inspect.isfunction(function):
            return None
        is_from_file = self._read(getattr, function, "__code__").co_filename == function.__globals__.get(
            "__file__"
        )
        allowed = {_home(function).partition(".")[0], "kernels", "torchapprox"}
        return function if is_from_file and decorators <= allowed else None

    def _is_new(self, owner: Any, name: str) -> bool:
        new = (id(owner), name) not in self._seen
        self._seen.add((id(owner), name))
        return new

    def _registered(self, name: str) -> None:
        self._method(type(ALL_ATTENTION_FUNCTIONS), "get_interface")
        function = self._undecorated(self._read(operator.getitem, ALL_ATTENTION_FUNCTIONS, name))
        found = function and (_home(function), function.__code__.co_qualname)
        if found != _REGISTERED[name]:
            raise _Replaced(f'the function registered as "{name}"')
        self._callees(function, None)

    def _gate(self, experts: type) -> None:
        function = self._undecorated(self._read(getattr, experts, EXPERT_GATE))
        if function is None or _home(function) != GATE_HOME:
            raise _Replaced(f"{experts.__name__}.{EXPERT_GATE}")

    def _call_methods(self, kind: type) -> None:
        for name in CALL_METHODS:
            call = self._undecorated(self._read(getattr, kind, name))
            if call is None or _home(call) != nn.Module.__module__:
                raise _Replaced(f"{kind.__name__}.{name}")

    def _method(self, kind: type, name: str) -> None:
        if not self._is_new(kind, name):
            return
        holder, method = kind, self._read(getattr, kind, name)
        if method is vars(kind).get("fused_methods", {}).get(name):
            holder = stock_class(kind)
            method = self._read(getattr, holder, name)
        owner = next(base for base in holder.__mro__ if name in vars(base))
        function = self._undecorated(method)
        found = function and (_home(function), function.__code__.co_qualname)
        if found != (owner.__module__, f"{owner.__qualname__}.{name}"):
            raise _Replaced(f"{kind.__name__}.{name}")
        # Our own code and PEFT's are not followed, nor what a class inherits from another file.
        if owner.__module__ == stock_class(kind).__module__ and not owner.__module__.startswith(
            _NOT_FOLLOWED
        ):
            self._callees(function, kind)

    def _callees(self, function: Any, kind: type | None) -> None:
        """Checks whatever has a name that the function uses: in its class, in its file, or in torch."""
        for name in function.__code__.co_names:
            if kind is not None and callable(vars(stock_class(kind)).get(name)):
                self._method(kind, name)
            for table in (function.__globals__, vars(nn.functional), vars(torch)):
                if callable(table.get(name)) and self._is_new(table, name):
                    self._global(table, name, follow=table is function.__globals__)

    def _global(self, table: dict[str, Any], name: str, follow: bool) -> None:
        value, file = self._read(dict.get, table, name), table["__name__"]
        if isinstance(value, nn.Module):
            if type(value).__module__ == file and function_inside(value) is None:
                return  # only a namesake, such as `activations.silu` beside `nn.functional.silu`
            self._call_methods(type(value))
            own = [self._read(dict.get, vars(value), key) for key in ("forward", *HOOK_TABLES)]
            value = None if any(own) else function_inside(value)
        function = self._undecorated(value)
        if function is not None:
            found, home = function.__code__.co_qualname, _home(function)
        elif inspect.isbuiltin(value) or inspect.isclass(value):
            # torch binds some private builtins to public names, such as `has_torch_function`.
            found, home = name if value.__name__ == f"_{name}" else value.__name__, str(value.__module__)
        else:
            found, home = None, ""
        # Model families define functions of one name that differ, such as `rotate_half`.
        shared = home.partition(".")[0] in ("torch", "transformers", *sys.stdlib_module_names)
        if found != name or not (home == file or (shared and not home.startswith("transformers.models."))):
            raise _Replaced(f"{file.rpartition('.')[2]}.{name}")
        if follow and function is not None and home == file:
            self._callees(function, None)
