"""The record, kept in config.json, of what a patch did to each layer."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from accelerate.utils import align_module_device
from torch import nn

from torchapprox.nn import ApproxConv
from torchapprox.nn.attention import SplitAttention
from torchapprox.nn.embedding import ApproxEmbedding, lenders
from torchapprox.nn.marks import mark_of, share_of
from torchapprox.nn.origin import has_origin, origin_of, sharers
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.notes import measured_of, notes_of


@dataclass
class SavedLayer:
    description: dict[str, Any]
    note: str
    checksum: int | None
    tied: bool | None  # whether it was tied to an embedding; None if the checkpoint does not say
    share: float | None = None
    lender: str | None = None  # of a table: the layer that was saved with its tensors


@dataclass
class Manifest:
    layers: dict[str, SavedLayer]
    left: dict[str, str]
    notes: list[str]
    # For each layer that is named differently in the files, that name. None if the checkpoint does not say.
    stored: dict[str, str] | None
    measured: dict[str, float]


def listed_modules(model: nn.Module) -> dict[str, nn.Module]:
    """Each module under its first name, and a rounded table under all: a loaded model may hold them apart."""
    first = dict(model.named_modules())
    named = model.named_modules(remove_duplicate=False)
    return {name: each for name, each in named if name in first or isinstance(each, ApproxEmbedding)}


def write_manifest(model: nn.Module, checksums: bool) -> dict[str, Any]:
    """The manifest of `model` as it now stands, as JSON-ready values."""
    layers: dict[str, dict[str, Any]] = {}
    left, version = {}, max(map(_oldest_format, model.modules()))
    for name, module in listed_modules(model).items():
        mark = mark_of(module)
        if isinstance(module, Replacement):
            layers[name] = {
                "layer": module.description(),
                "note": mark or "",
                "crc32": checksum(module) if checksums else None,
                "tied": _is_tied_within(model, module) if has_origin(module) else None,
                "share": share_of(module),
            }
        elif mark:
            left[name] = mark
    for name, lender in lenders(model).items():
        layers[name]["lender"] = lender
    manifest = {"layers": layers, "left": left, "notes": notes_of(model), "measured": measured_of(model)}
    return {**manifest, "format_version": version} if version > 2 else manifest


def _oldest_format(module: nn.Module) -> int:
    """The first format of a config that can describe the module."""
    if isinstance(module, ApproxConv | SplitAttention):
        return 5
    if not isinstance(module, Replacement):
        return 2
    return 3 if module.config.bits != 8 or isinstance(module, nn.Embedding) else 2


def _is_tied_within(model: nn.Module, layer: nn.Module) -> bool:
    """Whether `layer` is tied to an embedding that `model` still has."""
    return origin_of(layer).embedding is not None and any(
        isinstance(each, nn.Embedding) and layer in sharers(each) for each in model.modules()
    )


def read_manifest(values: Any) -> Manifest:
    """Check the values that `write_manifest` gave. Raises a ValueError that names what is wrong."""
    layers = {}
    for name, entry in _field(values, "layers", dict, "the manifest").items():
        where = f"the manifest's entry for {name}"
        note = _field(entry, "note", str, where)
        tied = _field({"tied": None, **entry}, "tied", bool | None, where)
        share = _field({"share": None, **entry}, "share", float | int | None, where)
        layers[name] = SavedLayer(
            _field(entry, "layer", dict, where), note, _field(entry, "crc32", int | None, where), tied, share
        )
        layers[name].lender = _field({"lender": None, **entry}, "lender", str | None, where)
    for name, saved in layers.items():
        if saved.lender is not None and (saved.lender not in layers or layers[saved.lender].lender):
            raise ValueError(f"the config is damaged: {name} shares {saved.lender!r}, which it does not hold")
    left, notes = _field(values, "left", dict, "the manifest"), _field(values, "notes", list, "the manifest")
    stored = _field({"stored": None, **values}, "stored", dict | None, "the manifest")
    if not all(isinstance(text, str) for text in (*left.values(), *notes, *(stored or {}).values())):
        raise ValueError("the config is damaged: the manifest's reasons, names and notes must be strings")
    measured = _field({"measured": {}, **values}, "measured", dict, "the manifest")
    for name in measured:
        _field(measured, name, float | int, "the manifest's measured error")
    return Manifest(layers, left, notes, stored, measured)


def _field(values: Any, name: str, kind: Any, where: str) -> Any:
    if not isinstance(values, Mapping):
        raise ValueError(f"the config is damaged: {where} is {values!r}, not a mapping")
    if name not in values or not isinstance(values[name], kind):
        raise ValueError(f"the config is damaged: {where} has no valid {name!r}")
    return values[name]


def checksum(layer: Replacement) -> int:
    """The CRC-32 of the layer's tensors, sorted by name. The bias is left out, since casts change it."""
    value = 0
    with align_module_device(layer):
        for _, tensor in sorted(layer._held().items()):
            value = zlib.crc32(tensor.cpu().flatten().contiguous().view(torch.uint8).numpy().data, value)
    return value
