"""Wrappers of PEFT's functions, and what to do when one of its modules wraps a replaced layer."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import nn

from torchapprox.nn.origin import TO_TRAIN, origin_of
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.structure import outermost_pretrained
from torchapprox.patching.swap.experts import appearing_stacked, can_restack
from torchapprox.patching.unpatching import make_all_dense, recover_origins


def is_wrapping(parent: nn.Module, name: str) -> bool:
    """Whether `parent` is one of PEFT's modules, and its attribute `name` holds the module that it wraps."""
    return name in ("original_module", "base_layer", "model", "base_model") and any(
        kind.__module__.startswith("peft.") for kind in type(parent).__mro__
    )


def prepare_wrapped(parent: nn.Module, name: str, child: nn.Module) -> None:
    """Runs as PEFT assigns `parent.name = child`, which is before it copies or reads `child`."""
    if name == "original_module" or type(parent).__name__ == "LNTuningLayer":
        # modules_to_save, trainable tokens and LN tuning each train a copy of the module.
        make_all_dense(child, TO_TRAIN)
    elif name == "base_layer":
        # An adapter on experts reads their stacked weights, and one on a head or a table saves its weight.
        if can_restack(child) or _is_head_or_table(child):
            make_all_dense(child, TO_TRAIN, trainable=False)
    else:
        for part in outermost_pretrained(child):
            recover_origins(part)


def _is_head_or_table(module: Any) -> bool:
    return isinstance(module, Replacement) and (origin_of(module).is_head or isinstance(module, nn.Embedding))


def inject_adapter(original: Callable, tuner: Any, model: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """Shows experts as stacked parameters, so that an adapter's targets match as in the dense model."""
    with appearing_stacked(model):
        return original(tuner, model, *args, **kwargs)


def save_pretrained(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    """Makes a replaced output head or table dense if the adapter's file is to include it."""
    given = inspect.signature(original).bind(model, *args, **kwargs).arguments
    if given.get("save_embedding_layers") is True:
        for part in outermost_pretrained(model):
            for module in filter(
                _is_head_or_table, (part.get_input_embeddings(), part.get_output_embeddings())
            ):
                make_all_dense(module, "made dense again, to be saved with an adapter", trainable=False)
    return original(model, *args, **kwargs)
