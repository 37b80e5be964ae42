"""Keeps loadable the module paths under which released versions pickled their classes."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Within the package: the released path, and where its names are now.
MOVED = {
    "ops.sparse": "ops.matrix.sparse",
    "patching.activations": "blocks.activations",
    "patching.families": "blocks.families",
    "patching.families.gpt2": "blocks.families.gpt2",
    "patching.families.gpt_neo": "blocks.families.gpt_neo",
    "patching.quantizer": "checkpoints.quantizer",
    "patching.reporting": "reporting.layers",
    "products.online": "nn.online",
}
# Names that have left a module that is still there.
MOVED_NAMES = {
    "patching.swap": ("patching.swap.tripwire", ("_write_tripwire", "_drop_tripwire")),
}


def _module(path: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{path}")


class _Importer:
    """Imports on demand: a model family's code must not load before a model needs it."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != __package__ or inner not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = _module(MOVED[module.__name__.partition(".")[2]])
        vars(module).update({name: value for name, value in vars(moved).items() if not name.startswith("__")})


sys.meta_path.append(_Importer())
for _released, (_current, _names) in MOVED_NAMES.items():
    vars(_module(_released)).update({name: getattr(_module(_current), name) for name in _names})
