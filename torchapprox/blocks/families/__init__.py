"""The model families that run natively, by their folder's name in `transformers.models`.

Classes are named and not imported, because importing a family's code is slow.
"""

from typing import Any

from torchapprox.blocks.families import decoders, encoders
from torchapprox.blocks.family import Family

FAMILIES: dict[str, Family] = decoders.FAMILIES | encoders.FAMILIES

_BY_FILE = {f"transformers.models.{name}.modeling_{name}": family for name, family in FAMILIES.items()}


def table_of(stock: type) -> Any:
    """The table that describes one of transformers' classes, or None."""
    return _BY_FILE.get(stock.__module__, {}).get(stock.__qualname__)
