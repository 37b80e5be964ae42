"""Make a replaced layer dense when PEFT, `resize_token_embeddings` or `requires_grad_` needs its weight.

None of them asks the layer: they copy it, or go through its parameters, and it has none for a weight.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from torchapprox.nn import ApproxLinear
from torchapprox.nn.marks import mark_of, set_mark
from torchapprox.nn.origin import TO_TRAIN, origin_of
from torchapprox.patching.structure import holds_replacements, outermost_pretrained
from torchapprox.patching.swap.edits import around
from torchapprox.patching.swap.experts import appearing_stacked, can_restack
from torchapprox.patching.unpatching import make_all_dense, recover_origins

_RESIZED = "made dense again, to be resized"


@around(PreTrainedModel, "resize_token_embeddings")
def _resize(
    stock: Callable,
    model: Any,
    new_num_tokens: Any = None,
    pad_to_multiple_of: Any = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    head = model.get_output_embeddings() if holds_replacements(model) else None
    if not isinstance(head, ApproxLinear):
        return stock(model, new_num_tokens, pad_to_multiple_of, *args, **kwargs)
    embedding = model.get_input_embeddings()
    size, step = (
        embedding.weight.shape[0] if new_num_tokens is None else new_num_tokens,
        pad_to_multiple_of or 1,
    )
    if size == embedding.weight.shape[0] == head.out_features and isinstance(step, int) and size % step == 0:
        return embedding
    recover_origins(model)
    make_all_dense(head, _RESIZED, embedding.weight.requires_grad)
    resized = stock(model, new_num_tokens, pad_to_multiple_of, *args, **kwargs)
    set_mark(model.get_output_embeddings(), mark_of(head) or "")
    return resized


@around(nn.Module, "requires_grad_")
def _thaw(stock: Callable, module: nn.Module, requires_grad: bool = True) -> nn.Module:
    if requires_grad and holds_replacements(module):
        for part in outermost_pretrained(module):
            recover_origins(part)
        make_all_dense(module, TO_TRAIN)
    return stock(module, requires_grad)


def _on_registration(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """Sees a wrapper of PEFT's take hold of a module, before it copies or reads it."""
    if child is None or name not in ("original_module", "base_layer", "model", "base_model"):
        return
    if not any(kind.__module__.startswith("peft.") for kind in type(parent).__mro__):
        return
    # modules_to_save, trainable tokens and LN tuning each train a copy.
    if name == "original_module" or type(parent).__name__ == "LNTuningLayer":
        make_all_dense(child, TO_TRAIN)
    elif name == "base_layer":
        # An adapter's file holds the whole of a head that it targets.
        if can_restack(child) or (isinstance(child, ApproxLinear) and origin_of(child).is_head):
            make_all_dense(child, TO_TRAIN, trainable=False)
    else:
        _extend_peft()
        for part in outermost_pretrained(child):
            recover_origins(part)


@functools.cache
def _extend_peft() -> None:
    """Not on import: PEFT is optional, and slow to load."""
    peft = sys.modules["peft"]

    @around(peft.tuners.tuners_utils.BaseTuner, "inject_adapter")
    def inject(stock: Callable, tuner: Any, model: nn.Module, *args: Any, **kwargs: Any) -> Any:
        with appearing_stacked(model):  # so that targets mean what they do in the dense model
            return stock(tuner, model, *args, **kwargs)

    @around(peft.PeftModel, "save_pretrained")
    def save(stock: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(stock).bind(model, *args, **kwargs).arguments
        if given.get("save_embedding_layers") is True:
            for part in outermost_pretrained(model):
                if isinstance(head := part.get_output_embeddings(), ApproxLinear):
                    make_all_dense(head, "made dense again, to be saved with an adapter", trainable=False)
        return stock(model, *args, **kwargs)


nn.modules.module.register_module_module_registration_hook(_on_registration)
