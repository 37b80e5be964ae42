"""Wrappers for a program that gives new weights to a model which `run --patch` patched as it loaded.

That program believes its model dense. If it matches weights by name or by shape, it skips the replaced ones
and gets the base model's answers. So it must either get its own model, or an error.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn
from torch.compiler import is_compiling

from torchapprox.compat.torch_internals import make_wrapper_subclass, storage_id
from torchapprox.nn.building import stores_transposed
from torchapprox.nn.lazy_weight import LazyWeight
from torchapprox.nn.origin import origin_of
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.swap.stacks import stacked_layers
from torchapprox.patching.swap.tripwire import replaced_weights
from torchapprox.patching.swap.unstacked import Unstacked
from torchapprox.patching.unpatching import unpatch

# Takes a dense model, the patch's settings, and the names of the parameters that are still random.
PatchAgain = Callable[[Any, dict[str, Any], set[str]], None]

_LOADED_WITH, _UNASKED = "_torchapprox_loaded_with", "_torchapprox_unasked"
_THE_WAY = (
    "`torchapprox run --patch` patched this model as it loaded. Give its load_state_dict all the new "
    "weights, unfiltered, or save them with save_pretrained and load that folder, or run without --patch"
)


def mark(model: nn.Module, settings: dict[str, Any], untrained: set[str]) -> None:
    """The wrappers act only on marked models and layers. Copies keep the marks; `unpatch` removes them."""
    vars(model)[_LOADED_WITH] = settings, untrained
    stacks = [stacked_layers(each) for each in model.modules() if isinstance(each, Unstacked)]
    in_stacks = {layer for each in stacks for layers in each.values() for layer in layers}
    for module in model.modules():
        if replaced_weights(module) and module not in in_stacks:
            vars(module)[_UNASKED] = True


def _hidden_weights(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Each parameter that the dense model lists and this one lacks: its full name, owner and own name."""
    for path, owner in module.named_modules(prefix=prefix):
        if _UNASKED in vars(owner) and origin_of(owner).embedding is None:
            yield from ((_joined(path, name), owner, name) for name in replaced_weights(owner))


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def named_parameters(
    original: Callable,
    module: nn.Module,
    prefix: str = "",
    recurse: bool = True,
    remove_duplicate: bool = True,
) -> Iterator[tuple[str, Tensor]]:
    """Also lists a read-only stand-in for each replaced weight, so that a copy into it raises.

    The other forms of this call are how libraries find ties and trace a model, and need real parameters.
    """
    yield from original(module, prefix, recurse, remove_duplicate)
    if recurse and remove_duplicate and not is_compiling() and make_wrapper_subclass is not None:
        yield from ((key, _stand_in(owner, name)) for key, owner, name in _hidden_weights(module, prefix))


def _stand_in(owner: Any, name: str) -> Tensor:
    if isinstance(owner, Unstacked):
        return owner.lazy_stack(name)
    weight = owner.weight
    if not stores_transposed(origin_of(owner).kind):
        return weight
    return LazyWeight(lambda: owner.dense_weight().T, weight.T.shape, weight.dtype, weight.device, owner)


def parameters(original: Callable, module: nn.Module, *args: Any, **kwargs: Any) -> Iterator[nn.Parameter]:
    """torch takes these from `named_parameters`."""
    return (each for each in original(module, *args, **kwargs) if not isinstance(each, LazyWeight))


def load_state_dict(
    patch_again: PatchAgain, original: Callable, module: nn.Module, state_dict: Any, *args: Any, **kwargs: Any
) -> Any:
    """A model that gets all its dense weights is made dense, loaded, and patched again."""
    if not isinstance(state_dict, Mapping) or not any(_hidden_weights(module)):
        return original(module, state_dict, *args, **kwargs)
    models = {path: each for path, each in module.named_modules() if _LOADED_WITH in vars(each)}
    for path, model in (models or {"": module}).items():
        if _was_filtered(state_dict, model, path):
            raise ValueError(f"the state lacks the weights of the replaced layers: {_THE_WAY}")
    state: Any = copy.copy(state_dict)
    with ExitStack() as afterwards:
        for path, model in models.items():
            if _has_every_weight(state, model, path):
                settings, untrained = vars(model)[_LOADED_WITH]
                still_random = {name for name in untrained if _joined(path, name) not in state}
                _drop_own_codes(state, model, path)
                afterwards.callback(patch_again, unpatch(model), settings, still_random)
        try:
            return original(module, state, *args, **kwargs)
        except ValueError as error:
            if any(_is_dense(state.get(key)) for key, *_ in _hidden_weights(module)):
                raise ValueError(f"{error}. {_THE_WAY}") from error
            raise


def _is_dense(value: Any) -> bool:
    """False for a tripwire."""
    return isinstance(value, Tensor) and value.ndim > 1


def _is_new(value: Any, own: Tensor) -> bool:
    return isinstance(value, Tensor) and storage_id(value) != storage_id(own)


def _has_every_weight(state: Mapping[str, Any], model: nn.Module, path: str) -> bool:
    """A file may hold tied tables under any one of their names, so those do not count."""
    keys = [key for key, owner, _ in _hidden_weights(model, path) if not origin_of(owner).twins]
    return bool(keys) and all(_is_dense(state.get(key)) for key in keys)


def _was_filtered(state: Mapping[str, Any], model: nn.Module, path: str) -> bool:
    """Whether the state renews every trained weight that the patch kept, and none that it replaced."""
    hidden = [key for key, *_ in _hidden_weights(model, path)]
    if not hidden or any(_is_dense(state.get(key)) for key in hidden):
        return False
    for name, layer in model.named_modules(prefix=path):
        if isinstance(layer, Replacement) and _is_new(state.get(_joined(name, "header")), layer.header):
            return False
    _, untrained = vars(model).get(_LOADED_WITH, (None, ()))
    kept = [
        _is_new(state.get(_joined(path, name)), own)
        for name, own in model.named_parameters()
        if not (isinstance(own, LazyWeight) or name.endswith("bias") or name in untrained)
    ]
    return bool(kept) and all(kept)


def _drop_own_codes(state: dict[str, Any], model: nn.Module, path: str) -> None:
    """They are there if the program updated the model's own state with the new weights."""
    for name, module in model.named_modules(prefix=path, remove_duplicate=False):
        for own in module._held() if isinstance(module, Replacement) else ():
            state.pop(_joined(name, own), None)
        for own in replaced_weights(module):
            if not _is_dense(state.get(_joined(name, own))):
                state.pop(_joined(name, own), None)
