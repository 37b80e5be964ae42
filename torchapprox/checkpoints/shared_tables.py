"""A rounded table that has the tensors of another module, such as a tied head, is saved without them."""

from collections.abc import Mapping
from typing import Any

from safetensors import safe_open

from torchapprox.compat.transformers_internals import mark_initialized
from torchapprox.nn.embedding import ApproxEmbedding
from torchapprox.nn.replacement import Replacement
from torchapprox.ops.linear.layout import RoundedWeight

OWN_KEYS = ("header", *RoundedWeight._fields)


def await_lender(table: Replacement) -> None:
    """Hides an empty table's buffers from transformers, which would look for them in the files."""
    for name in OWN_KEYS:
        table._buffers[name] = None


def borrow(
    table: ApproxEmbedding, lender: Replacement | None, stored_name: str, files: Mapping[str, str]
) -> None:
    """Gives `table` its lender's tensors. If this model lacks that module, they come from the files."""
    state: dict[str, Any] = {}
    if lender is not None and not lender.header.is_meta:
        state = {name: lender._buffers.get(name) for name in RoundedWeight._fields}
    else:
        for name in RoundedWeight._fields:
            if path := files.get(f"{stored_name}.{name}"):
                with safe_open(path, framework="pt") as file:
                    state[name] = mark_initialized(file.get_tensor(f"{stored_name}.{name}"))
    if missing := [name for name in RoundedWeight._fields if state.get(name) is None]:
        raise ValueError(f"it shares {stored_name}.{missing[0]}, which the checkpoint does not have")
    table._hold(table._scheme, state)
    mark_initialized(table.header)
