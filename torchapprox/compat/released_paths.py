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


def _fused(module: str, name: str) -> Callable[[], Any]:
    """Finds what fusing now makes of a library's class. That is the class itself if it is left alone."""

    def find() -> Any:
        stock = getattr(importlib.import_module(module), name)
        return current("blocks.fusion").fused_version(stock) or stock

    return find


def _family(family: str, prefix: str, *names: str) -> dict[str, str | Callable[[], Any]]:
    return {prefix + name: _fused(f"transformers.models.{family}.modeling_{family}", name) for name in names}


_GPT2 = _family("gpt2", "Fused", "GPT2MLP")
_GPT_NEO = _family("gpt_neo", "Fused", "GPTNeoMLP") | _family("gpt_neo", "Kernel", "GPTNeoSelfAttention")
_ACTIVATIONS: dict[str, str | Callable[[], Any]] = {
    f"OnePass{name}": _fused(module, name)
    for module, names in {
        "torch.nn": ("ReLU", "SiLU", "GELU"),
        "transformers.activations": ("SiLUActivation", "GELUActivation", "NewGELUActivation", "GELUTanh"),
    }.items()
    for name in names
}
_TRIPWIRE_HOOKS = dict.fromkeys(("_write_tripwire", "_drop_tripwire"), "patching.swap.tripwire")

# For each released module, the names that have left it. A name maps to the module that has it now, or to a
# function that returns the object. Neither is touched until a pickle asks, so model families load lazily.
# A module that is listed here must either be gone, or be one that `import torchapprox` loads.
MOVED: dict[str, dict[str, str | Callable[[], Any]]] = {
    "blocks.activations": {**_ACTIVATIONS, "OnePass": "blocks.modules.activations"},
    "blocks.attention": {"OwnMaskAttention": "blocks.modules.attention"},
    "blocks.dense": dict.fromkeys(("LinearInFloat32", "Conv1DInFloat32"), "blocks.modules.dense"),
    "blocks.families.bert": _family("bert", "Native", "BertLayer"),
    "blocks.families.distilbert": _family("distilbert", "Native", "TransformerBlock"),
    "blocks.families.gpt2": _family("gpt2", "Native", "GPT2Block") | _GPT2,
    "blocks.families.gpt_neo": _family("gpt_neo", "Native", "GPTNeoBlock") | _GPT_NEO,
    "blocks.families.llama": _family("llama", "Native", "LlamaDecoderLayer"),
    "blocks.families.mistral": _family("mistral", "Native", "MistralDecoderLayer"),
    "blocks.families.opt": _family("opt", "Native", "OPTDecoderLayer"),
    "blocks.families.qwen2": _family("qwen2", "Native", "Qwen2DecoderLayer"),
    "blocks.families.qwen3": _family("qwen3", "Native", "Qwen3DecoderLayer"),
    "blocks.families.roberta": _family("roberta", "Native", "RobertaLayer"),
    "blocks.families.vit": _family("vit", "Native", "ViTLayer"),
    "blocks.families.xlm_roberta": _family("xlm_roberta", "Native", "XLMRobertaLayer"),
    "blocks.native_model": {"NativeLanguageModel": lambda: current("blocks.native_model").NativeHead},
    "blocks.stack": {"NativeStack": _fused("torch.nn", "ModuleList")},
    "nn.statistics": {"RowStatistics": "nn.fitting.statistics"},
    "ops.native": {"kernel_name": "ops.runtime.native"},
    "ops.sparse": {"SparseMatrix": "ops.matrix.sparse"},
    "patching.activations": _ACTIVATIONS,
    "patching.experts": dict.fromkeys(("ExpertStack", "new_unstacked"), "patching.swap.experts"),
    "patching.families": {},  # Python imports a module's parent first
    "patching.families.gpt2": _GPT2,
    "patching.families.gpt_neo": _GPT_NEO,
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
