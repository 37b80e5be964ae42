"""Python imports this as it starts, in a program that `torchapprox run` started and in its children.

It wraps two methods of transformers if their modules are ever imported, and torchapprox is imported when one
of them is first called. So the program can still set variables such as HF_HOME before its own imports.
Any Python on the machine may run this file, so it needs no more than version 3.7.
"""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False  # importing typing would slow every start
if TYPE_CHECKING:
    from typing import Any

# By module: a class, its class method, and the wrapper's name in `torchapprox.autopatch`.
_METHODS = {
    "transformers.modeling_utils": ("PreTrainedModel", "from_pretrained", "from_pretrained"),
    # Some programs, such as lm_eval, read a checkpoint's settings before they load it.
    "transformers.quantizers.auto": ("AutoQuantizationConfig", "from_dict", None),
}
_import_failed = False


def _import_autopatch() -> Any:
    """Imports torchapprox, which registers its quantizer. Returns None if this Python cannot."""
    global _import_failed
    if not _import_failed:
        try:
            from torchapprox import autopatch

            return autopatch
        except Exception as error:
            _import_failed = True
            if sys.stderr is not None:
                reason = " ".join(str(error).split())
                print(
                    f"torchapprox: not used, as {sys.executable} cannot import it: {reason}", file=sys.stderr
                )
    return None


def _wrap_method(module: Any) -> None:
    import functools

    class_name, method, wrapper = _METHODS[module.__name__]
    owner: Any = getattr(module, class_name, None)
    original = getattr(getattr(owner, method, None), "__func__", None)
    if original is None:
        return

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        autopatch = _import_autopatch()
        if autopatch is None or wrapper is None:
            return original(*args, **kwargs)
        return getattr(autopatch, wrapper)(original, *args, **kwargs)

    setattr(owner, method, classmethod(wrapped))


class _Loader:
    """Stands in for a module's loader until the module runs, and then wraps its method."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _wrap_method(module)


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in _METHODS:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec: Any = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                spec.loader = _Loader(spec.loader)
                return spec
        return None


def _run_hidden_sitecustomize() -> None:
    """Takes this folder off the path, and imports the `sitecustomize` that Python would have found."""
    here = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != here]
    this_module = sys.modules.pop("sitecustomize")
    try:
        __import__("sitecustomize")
    except ImportError as error:
        if error.name != "sitecustomize":
            raise
        sys.modules["sitecustomize"] = this_module


sys.meta_path.insert(0, _Finder())
for _name in _METHODS.keys() & sys.modules.keys():  # a .pth file may have imported them
    _wrap_method(sys.modules[_name])
_run_hidden_sitecustomize()
