"""Wrappers of torch's functions."""

import warnings
from collections.abc import Callable

from torch import nn

from torchapprox.nn.origin import TO_TRAIN, TRAINING_WARNING, freeze
from torchapprox.patching.structure import holds_replacements, outermost_pretrained
from torchapprox.patching.unpatching import make_all_dense, recover_origins


def requires_grad_(original: Callable, module: nn.Module, requires_grad: bool = True) -> nn.Module:
    """Makes the replaced layers in `module` dense when it is unfrozen, and notes when it is frozen."""
    if not requires_grad:
        for layer in module.modules():
            freeze(layer)
    elif holds_replacements(module):
        warnings.warn(TRAINING_WARNING, stacklevel=3)
        for part in outermost_pretrained(module):
            recover_origins(part)
        make_all_dense(module, TO_TRAIN)
    return original(module, requires_grad)
