"""The models of `torchapprox bench`: the exact one, and a converted one if the user named that."""

import argparse
from functools import partial
from typing import Any

from torchapprox import unpatch
from torchapprox.bench import models
from torchapprox.patching.config import is_ours


def check_models(arguments: argparse.Namespace, config: Any, asks_for_runs: bool) -> bool:
    """Whether `--model`, whose config this is, is a converted model. It loads no weights."""
    if not is_ours(getattr(config, "quantization_config", None)):
        models.check_scorable(config, arguments.model, list(models.Kind))
        if arguments.exact:
            raise ValueError(f"--exact needs a converted --model, and {arguments.model} is exact itself")
        return False
    if arguments.exact:
        exact = models.load_config(arguments.exact)
        models.check_scorable(exact, arguments.exact, [models.kind_of(config)])
        for name in ("model_type", "vocab_size", "hidden_size", "num_hidden_layers", "num_labels"):
            if len({getattr(each.get_text_config(), name, None) for each in (exact, config)}) > 1:
                raise ValueError(f"{arguments.model} did not come from {arguments.exact}: its {name} differs")
    elif asks_for_runs:
        raise ValueError(f"{arguments.model} is already approximated: for other runs, name its --exact model")
    return True


def load_models(arguments: argparse.Namespace, is_converted: bool) -> tuple[Any, Any]:
    """The reference, and the converted model or None."""
    load = partial(models.load_model, allow_pickle=arguments.allow_pickle, dtype=arguments.dtype, head=True)
    if not is_converted:
        return load(arguments.model), None
    exact = load(arguments.exact) if arguments.exact else unpatch(load(arguments.model))
    saved = load(arguments.model)
    if models.has_head(exact) != models.has_head(saved):
        raise ValueError(f"only one of {arguments.model} and {arguments.exact} has a task's head")
    return exact, saved
