"""What a replaced layer records about the dense layer it replaced, and how it becomes dense again."""

from dataclasses import dataclass, field
from typing import Any

import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module, remove_hook_from_module
from accelerate.utils import align_module_device
from torch import nn

from torchapprox.compat.accelerate_internals import HOOK_ATTRIBUTES, hook_of
from torchapprox.compat.torch_internals import MODULE_ATTRIBUTES
from torchapprox.nn.building import stores_transposed
from torchapprox.nn.marks import set_mark

TO_TRAIN = "made dense again, to be trained"
TRAINING_WARNING = (
    "a replaced layer cannot be trained, so asking for its gradient makes it dense and slow again; "
    "to train and keep the patch, unfreeze single parameters or use an adapter, "
    "and to undo the patch on purpose, call torchapprox.unpatch"
)

_PROBE_ROWS, _CHANNELS_AT_ONCE = 4, 4096
_LARGEST_TIED_ERROR = 0.1


@dataclass
class Origin:
    """The class and attributes of the dense layer. It is pickled, so a new field needs a default."""

    kind: type[nn.Module] = nn.Linear
    attributes: dict[str, Any] = field(default_factory=dict)
    requires_grad: bool = True
    is_head: bool = False
    embedding: Any = None  # the module whose weight the dense layer shared
    # Whether any parameter that the patch kept was trainable, with no freezing seen since.
    others_trained: bool = True
    twins: tuple[Any, ...] = ()  # of a table: the other tables that shared its weight

    @classmethod
    def of(cls, dense: Any, is_head: bool = False, embedding: nn.Module | None = None) -> "Origin":
        attributes = {
            name: value
            for name, value in vars(dense).items()
            if name not in MODULE_ATTRIBUTES | HOOK_ATTRIBUTES and not name.startswith("_torchapprox")
        }
        return cls(type(dense), attributes, dense.weight.requires_grad, is_head, embedding)


def origin_of(layer: nn.Module) -> Origin:
    """The layer's `Origin`. If `patch` did not place the layer, that is a plain `nn.Linear`."""
    return vars(layer).get("_torchapprox_origin") or Origin()


def has_origin(layer: nn.Module) -> bool:
    return "_torchapprox_origin" in vars(layer)


def set_origin(layer: nn.Module, origin: Origin) -> None:
    vars(layer)["_torchapprox_origin"] = origin


def freeze(layer: nn.Module) -> None:
    """Records that the layer's weight is to stay frozen when it becomes dense again."""
    if has_origin(layer):
        origin_of(layer).requires_grad = origin_of(layer).others_trained = False


def tied_weight(layer: Any) -> nn.Parameter | None:
    """The weight of the embedding that the layer was tied to, or None if there is none of its shape."""
    weight = getattr(origin_of(layer).embedding, "_parameters", {}).get("weight")
    return weight if weight is not None and weight.shape == (layer.out_features, layer.in_features) else None


def resembles(layer: Any, embedding: Any) -> bool:
    """Whether `layer` approximates the embedding's weight, judged on a few random rows.

    The config cannot tell: some checkpoints hold separate weights although their config says they are tied.
    """
    weight = embedding.weight.detach()
    if weight.is_meta or layer.header.is_meta:
        return True
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(_PROBE_ROWS, layer.in_features, generator=generator, device="cpu").to(weight.device)
    with torch.no_grad():
        ours = layer.forward(rows)
        ours = ours if layer.bias is None else ours - layer.forward(torch.zeros_like(rows))
    exact = torch.cat([rows @ block.float().T for block in weight.split(_CHANNELS_AT_ONCE)], dim=1)
    # A low-rank layer may be far from the weight, but is always aligned with it.
    if layer.config.residue == "drop":
        return bool((ours * exact).sum() > 0.5 * ours.square().sum())
    return bool((ours - exact).norm() < _LARGEST_TIED_ERROR * exact.norm())


def tie(layer: Any, weight: nn.Parameter) -> None:
    """Handles `tie_weights` on a replaced head: makes it dense, unless it still matches the embedding."""
    embedding = origin_of(layer).embedding
    if weight is not tied_weight(layer) or not resembles(layer, embedding):
        make_dense(layer, "made dense again, to be tied to a new embedding", weight)


@torch.inference_mode(False)
def make_dense(layer: Any, note: str, weight: nn.Parameter | None = None) -> None:
    """Turns a replaced module into its dense class in place, so references to it and its hooks stay valid.

    The default `weight` is the tied embedding's. Without one it is rebuilt from the codes, and frozen.
    Rounded tables that shared the weight become dense too, and share it again.
    """
    origin = origin_of(layer)
    if weight is None and _is_rounded(origin.embedding):
        make_dense(origin.embedding, note)
    with align_module_device(layer), torch.no_grad():
        if weight is None:
            weight = tied_weight(layer)
            if weight is not None and weight.is_meta and not layer.header.is_meta:
                weight = None  # offloaded
        if weight is None:
            values = layer.dense_weight()
            values = values.T.contiguous() if stores_transposed(origin.kind) else values
            weight = nn.Parameter(values, requires_grad=False)
        bias = layer.bias
    if hook := hook_of(layer):  # accelerate's hook would look for the codes, which are about to go
        remove_hook_from_module(layer)
        del layer.forward

    for name in layer._held():
        del layer._buffers[name]
    is_table = isinstance(layer, nn.Embedding)
    for name in vars(layer).keys() - MODULE_ATTRIBUTES:
        if name.startswith("_") or (is_table and name in ("in_features", "out_features")):
            del vars(layer)[name]
    layer._parameters.clear()
    layer._parameters.update({"weight": weight} if is_table else {"weight": weight, "bias": bias})
    layer.__class__ = origin.kind
    vars(layer).update(origin.attributes)
    set_mark(layer, note)
    if hook and weight.device.type != "cpu":
        add_hook_to_module(layer, AlignDevicesHook(execution_device=weight.device))
    for twin in origin.twins:
        if _is_rounded(twin):
            make_dense(twin, note, weight)


def _is_rounded(module: nn.Module | None) -> bool:
    return module is not None and "_scheme" in vars(module)
