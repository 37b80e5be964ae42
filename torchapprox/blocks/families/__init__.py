"""The model families that run natively, by their folder's name in `transformers.models`.

Classes are named and not imported, because importing a family's code is slow.
"""

from typing import Any

from torchapprox.blocks.families import decoders, encoder_decoders, encoders, hybrids, vision
from torchapprox.blocks.family import Block, Family
from torchapprox.ops.runtime.snapshot import Unsupported

FAMILIES: dict[str, Family] = {
    name: family
    for kind in (decoders, encoders, encoder_decoders, vision, hybrids)
    for name, family in kind.FAMILIES.items()
}

_BY_FILE = {f"transformers.models.{name}.modeling_{name}": family for name, family in FAMILIES.items()}


def table_of(stock: type) -> Any:
    """The table that describes one of transformers' classes, or None."""
    return _BY_FILE.get(stock.__module__, {}).get(stock.__qualname__)


def block_table(block: Any) -> Block:
    """The table of a fused block. Raises `Unsupported` if it lacks a part that tells which that is."""
    table = table_of(block.stock_class)
    try:
        return table(block) if callable(table) else table
    except (AttributeError, IndexError, TypeError) as error:
        raise Unsupported(f"a part is missing ({error})") from error
