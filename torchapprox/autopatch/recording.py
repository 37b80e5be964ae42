"""Records what a patch added to a dense model, and adds the same to another copy without fitting."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchapprox.blocks.fusion import fuse
from torchapprox.checkpoints.manifest import SavedLayer, read_manifest, write_manifest
from torchapprox.nn.header import Header
from torchapprox.nn.marks import set_mark
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.apply import settle
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.notes import set_notes
from torchapprox.patching.speed import speed_of
from torchapprox.patching.swap.layers import empty_replacement, swap
from torchapprox.patching.swap.memory import mapped_bytes
from torchapprox.patching.swap.stacks import unstacking


@dataclass
class Record:
    tensors: dict[str, Tensor]  # those that stand for the replaced weights
    manifest: dict[str, Any]
    warnings: list[str]


def record(model: Any, warnings: list[str]) -> Record:
    manifest = write_manifest(model, checksums=False)
    tensors = {
        f"{name}.{own}": tensor
        for name, saved in read_manifest(manifest).layers.items()
        if saved.lender is None
        for own, tensor in model.get_submodule(name)._state().items()
    }
    speed = speed_of(model)  # it holds only for this machine and moment, so `replay` times the layer again
    return Record(tensors, manifest, [each for each in warnings if not speed or str(speed) not in each])


@torch.inference_mode(False)
@torch.no_grad()
def replay(record: Record, model: Any, config: ApproxConfig) -> list[str]:
    """Returns the patch's warnings.

    `model` must equal the dense model that was recorded. After an error it is not fit to use.
    """
    manifest, mapped = read_manifest(record.manifest), mapped_bytes(model)
    # Copies do not depend on the cache's file, which another process may replace or delete.
    tensors = {key: tensor.clone() for key, tensor in record.tensors.items()}
    with unstacking(model), ExitStack() as undo:
        swap(
            model,
            {name: _rebuilt(model, name, saved, tensors) for name, saved in manifest.layers.items()},
            undo,
        )
        undo.pop_all()
        for name, reason in manifest.left.items():
            set_mark(model.get_submodule(name), reason)
    set_notes(model, manifest.notes)
    fuse(model)
    return list(dict.fromkeys([*record.warnings, *settle(model, config, mapped)]))


def _rebuilt(model: Any, name: str, saved: SavedLayer, tensors: dict[str, Tensor]) -> Replacement:
    dense = model.get_submodule(name)
    layer = empty_replacement(dense, Header.from_dict(saved.description), "meta", dense.weight.dtype)
    layer._hold(layer._scheme, {own: tensors[f"{saved.lender or name}.{own}"] for own in layer._state()})
    layer.check_state()
    set_mark(layer, saved.note)
    return layer
