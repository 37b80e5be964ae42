"""The model families that run natively, by their folder's name in `transformers.models`, and torch's layers.

Classes are named and not imported, because importing a family's code is slow.
"""

from typing import Any

from torch import nn

from torchapprox.blocks.families import (
    decoders,
    encoder_decoders,
    encoders,
    experts,
    hybrids,
    speech,
    torch_layers,
    vision,
)
from torchapprox.blocks.families.tables import ByModule, Family
from torchapprox.ops.runtime.snapshot import Unsupported

FAMILIES: dict[str, Family] = {
    name: family
    for kind in (decoders, experts, encoders, encoder_decoders, vision, speech, hybrids)
    for name, family in kind.FAMILIES.items()
}

_BY_FILE = {f"transformers.models.{name}.modeling_{name}": family for name, family in FAMILIES.items()}
_BY_FILE[nn.TransformerEncoderLayer.__module__] = torch_layers.FAMILY


def _entry(stock: type) -> Any:
    return _BY_FILE.get(stock.__module__, {}).get(stock.__qualname__)


def table_kind(stock: type) -> type | None:
    """The class of the tables that describe one of a library's classes, or None."""
    entry = _entry(stock)
    return entry and (entry.kind if isinstance(entry, ByModule) else type(entry))


def table_of(module: Any) -> Any:
    """The table of a fused module. Raises `Unsupported` if it lacks a part that tells which that is."""
    entry = _entry(module.stock_class)
    try:
        return entry.choose(module) if isinstance(entry, ByModule) else entry
    except (AttributeError, IndexError, TypeError) as error:
        raise Unsupported(f"a part is missing ({error})") from error
