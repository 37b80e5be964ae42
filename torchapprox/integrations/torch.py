"""Wrappers of torch's functions."""

from collections.abc import Callable

from torch import nn

from torchapprox.nn.origin import TO_TRAIN
from torchapprox.patching.structure import holds_replacements, outermost_pretrained
from torchapprox.patching.unpatching import make_all_dense, recover_origins


def requires_grad_(original: Callable, module: nn.Module, requires_grad: bool = True) -> nn.Module:
    """Makes the replaced layers in `module` dense when it is unfrozen."""
    if requires_grad and holds_replacements(module):
        for part in outermost_pretrained(module):
            recover_origins(part)
        make_all_dense(module, TO_TRAIN)
    return original(module, requires_grad)
