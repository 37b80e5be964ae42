"""What a replaced layer records about the dense layer it replaced, and how it becomes dense again."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module, remove_hook_from_module
from accelerate.utils import align_module_device
from torch import nn

from torchapprox.compat.accelerate_internals import HOOK_ATTRIBUTES, hook_of
from torchapprox.compat.torch_internals import MODULE_ATTRIBUTES
from torchapprox.nn.building import stores_transposed
from torchapprox.nn.marks import set_mark

TO_TRAIN, TO_TIE = "made dense again, to be trained", "made dense again, to be tied"
TRAINING_WARNING = (
    "a replaced layer cannot be trained, so asking for its gradient makes it dense and slow again; "
    "to train and keep the patch, unfreeze single parameters or use an adapter, "
    "and to undo the patch on purpose, call torchapprox.unpatch"
)

_PROBE_ROWS, _CHANNELS_AT_ONCE = 4, 4096
_LARGEST_TIED_ERROR, _LARGEST_ROW_ERROR = 0.1, 0.5
# The replaced heads that are tied. A table does not refer to its heads, so that it is copied without them.
_tied_heads: WeakSet[nn.Module] = WeakSet()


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
    if origin.embedding is not None:
        _tied_heads.add(layer)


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
        ours = layer.plain_forward(rows)
        ours = ours if layer.bias is None else ours - layer.plain_forward(torch.zeros_like(rows))
    exact = torch.cat([rows @ block.float().T for block in weight.split(_CHANNELS_AT_ONCE)], dim=1)
    # A low-rank layer may be far from the weight, but is always aligned with it.
    if layer.config.residue == "drop":
        return bool((ours * exact).sum() > 0.5 * ours.square().sum())
    errors, sizes = (ours - exact).norm(dim=0), exact.norm(dim=0)  # one for each token
    if (errors > _LARGEST_ROW_ERROR * (sizes + sizes.mean())).any():
        return False
    return bool(errors.norm() < _LARGEST_TIED_ERROR * sizes.norm())


def sharers(module: nn.Module) -> list[Any]:
    """`module` and the others that stand for the same weight, tables first.

    Of those that are dense, it finds only `module` and the table of a replaced head.
    """
    table = embedding if (embedding := origin_of(module).embedding) is not None else module
    tables, weight = [table, *origin_of(table).twins], table._parameters.get("weight")

    def is_tied(head: nn.Module) -> bool:
        own = origin_of(head).embedding
        return own in tables or (weight is not None and tied_weight(head) is weight)

    return [*tables, *filter(is_tied, list(_tied_heads))]


def tie(layer: Any, source: Any) -> None:
    """Does `layer.weight = source.weight`. Replaced modules stay so if they stand for one weight already."""
    if layer in sharers(source) and (
        is_replaced(source) or not is_replaced(layer) or resembles(layer, source)
    ):
        return
    if is_replaced(source):
        make_dense(source, TO_TIE)
    if is_replaced(layer):
        give_weight(layer, source.weight)
    else:
        layer.weight = source.weight


def give_weight(layer: Any, weight: nn.Parameter) -> None:
    """Makes a replaced module dense, with `weight`. Those that it was tied to keep the old one."""
    others = [each for each in sharers(layer) if each is not layer]
    table = next((each for each in others if isinstance(each, nn.Embedding)), None)
    for origin in map(origin_of, others):
        origin.twins = tuple(each for each in origin.twins if each is not layer)
        if origin.embedding is layer:
            origin.embedding = table
    _become_dense(layer, "made dense again, to take another weight", weight)


@torch.inference_mode(False)
def make_dense(module: Any, note: str, trainable: bool | None = None) -> None:
    """Makes `module` dense with all that share its weight, and ties them again.

    A dense table keeps its weight. Otherwise that is rebuilt from the codes, and its `requires_grad` is
    `trainable`, or by default the flag that it had.
    """
    group = [each for each in sharers(module) if is_replaced(each)]
    if not group:
        return
    first = group[0]
    with align_module_device(first), torch.no_grad():
        weight = tied_weight(first)
        if weight is None or (weight.is_meta and not first.header.is_meta):  # the latter is offloaded
            origin, values = origin_of(first), first.dense_weight()
            values = values.T.contiguous() if stores_transposed(origin.kind) else values
            weight = nn.Parameter(values, origin.requires_grad if trainable is None else trainable)
    for each in group:
        _become_dense(each, note, weight)


def _become_dense(layer: Any, note: str, weight: nn.Parameter) -> None:
    """Gives the module its dense class in place, so references to it and its hooks stay valid."""
    origin = origin_of(layer)
    with align_module_device(layer):
        bias = layer.bias
    if hook := hook_of(layer):  # accelerate's hook would look for the codes, which are about to go
        remove_hook_from_module(layer)
        del layer.forward

    for name in layer._held():
        del layer._buffers[name]
    is_table = isinstance(layer, nn.Embedding)
    for name in vars(layer).keys() - MODULE_ATTRIBUTES:
        if name.startswith("_") or (
            not isinstance(layer, nn.Linear) and name in ("in_features", "out_features")
        ):
            del vars(layer)[name]
    layer._parameters.clear()
    layer._parameters.update({"weight": weight} if is_table else {"weight": weight, "bias": bias})
    layer.__class__ = origin.kind
    vars(layer).update(origin.attributes)
    set_mark(layer, note)
    if hook and weight.device.type != "cpu":
        add_hook_to_module(layer, AlignDevicesHook(execution_device=weight.device))
    _tied_heads.discard(layer)


def is_replaced(module: nn.Module) -> bool:
    return "_scheme" in vars(module)
