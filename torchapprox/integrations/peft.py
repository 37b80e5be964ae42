"""Wrappers of PEFT's functions, and what to do when one of its modules wraps a replaced layer."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch import nn

from torchapprox.nn.lazy_weight import READ_ONLY
from torchapprox.nn.origin import TO_TRAIN, freeze, make_dense, origin_of, tied_weight
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.structure import holds_replacements, outermost_pretrained
from torchapprox.patching.swap.stacks import appearing_stacked, can_restack
from torchapprox.patching.swap.ties import appearing_as_parameter, declaring_dense_ties
from torchapprox.patching.unpatching import make_all_dense, recover_origins

# With one of these, PEFT finds a tied head through the table's parameter, and gives it the table's adapter.
_SETTINGS_THAT_FOLLOW_TIES = ("trainable_token_indices", "token_indices", "ensure_weight_tying")


def is_wrapping(parent: nn.Module, name: str) -> bool:
    """Whether `parent` is one of PEFT's modules, and its attribute `name` holds the module that it wraps."""
    return name in ("original_module", "base_layer", "model", "base_model") and any(
        kind.__module__.startswith("peft.") for kind in type(parent).__mro__
    )


def prepare_wrapped(parent: nn.Module, name: str, child: nn.Module) -> None:
    """Runs as PEFT assigns `parent.name = child`, which is before it copies or reads `child`."""
    if name == "original_module" or type(parent).__name__ == "LNTuningLayer":
        # modules_to_save, trainable tokens and LN tuning each train a copy of the module, or some rows.
        make_all_dense(child, TO_TRAIN, trainable=False)
    elif name == "base_layer":
        # An adapter on experts or attention reads their stacks, and one on a head or table saves its weight.
        if can_restack(child) or _is_head_or_table(child):
            make_all_dense(child, TO_TRAIN, trainable=False)
    else:
        for part in outermost_pretrained(child):
            recover_origins(part)


def _is_head_or_table(module: Any) -> bool:
    return isinstance(module, Replacement) and (origin_of(module).is_head or isinstance(module, nn.Embedding))


def _tables(model: nn.Module) -> list[Any]:
    return [
        each for each in model.modules() if isinstance(each, Replacement) and isinstance(each, nn.Embedding)
    ]


def inject_adapter(
    original: Callable, tuner: Any, model: nn.Module, adapter_name: str, *args: Any, **kwargs: Any
) -> Any:
    """Shows PEFT the dense model's ties and stacked weights, so that the adapter goes in the same places."""
    config = tuner.peft_config[adapter_name]
    if any(getattr(config, name, None) for name in _SETTINGS_THAT_FOLLOW_TIES):
        for table in _tables(model):
            make_dense(table, TO_TRAIN, trainable=False)
    _freeze_removed_tables(model)
    with declaring_dense_ties(model), appearing_stacked(model):
        result = original(tuner, model, adapter_name, *args, **kwargs)
    _freeze_replaced(model)
    return result


def _freeze_replaced(model: nn.Module) -> None:
    """PEFT freezes the base model in a loop over its parameters, which skips replaced weights."""
    for module in model.modules():
        freeze(module)


def _freeze_removed_tables(model: nn.Module) -> None:
    """A replaced head takes its table's weight when it becomes dense, even if the model has a new table."""
    listed = set(model.parameters())
    for weight in map(tied_weight, model.modules()):
        if weight is not None and weight not in listed:
            weight.requires_grad_(False)


def add_adapter(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    """Lists rounded tables among the parameters, which is where prompt learning looks for the table."""
    config = inspect.signature(original).bind(model, *args, **kwargs).arguments["peft_config"]
    if not config.is_prompt_learning:
        return original(model, *args, **kwargs)
    with ExitStack() as undo:
        for table in _tables(model):
            undo.enter_context(appearing_as_parameter(table))
        result = original(model, *args, **kwargs)
    _freeze_replaced(model)
    return result


def merge(original: Callable, tuner: Any, *args: Any, **kwargs: Any) -> Any:
    """Refuses a merge into a replaced layer before any other is merged, and lets a tied head follow one."""
    names = inspect.signature(original).bind(tuner, *args, **kwargs).arguments.get("adapter_names")
    for module in tuner.modules():
        if isinstance(module._modules.get("base_layer"), Replacement) and _has_any(module, names):
            raise RuntimeError(READ_ONLY)
    # PEFT writes to a table's parameter, and unties the config unless the head has that very parameter.
    for part in filter(holds_replacements, outermost_pretrained(tuner)):
        if getattr(part.config, "tie_word_embeddings", False) and _is_head_or_table(
            head := part.get_output_embeddings()
        ):
            make_dense(head, "made dense again, to be merged into", trainable=False)
    return original(tuner, *args, **kwargs)


def _has_any(layer: Any, names: list[str] | None) -> bool:
    """Whether PEFT's `layer` has one of the named adapters, or by default of the active ones."""
    wanted = layer.active_adapters if names is None else names
    return any(name in getattr(layer, part) for part in layer.adapter_layer_names for name in wanted)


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
