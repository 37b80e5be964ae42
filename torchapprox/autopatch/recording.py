"""Records what a patch added to a dense model, and adds the same to another copy without fitting."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchapprox.blocks.fusion import fuse
from torchapprox.blocks.status import failed_trial
from torchapprox.checkpoints.manifest import read_manifest, write_manifest
from torchapprox.compat.transformers_internals import forget_quantizer
from torchapprox.nn.marks import set_mark
from torchapprox.patching.apply import finish
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.notes import set_notes
from torchapprox.patching.swap.memory import drop_pages, leave_files, mapped_bytes, trim_heap
from torchapprox.patching.swap.state_dicts import follow_loaded_states


@dataclass
class Record:
    tensors: dict[str, Tensor]  # those that the dense model does not have
    manifest: dict[str, Any]
    warnings: list[str]


def record(model: Any, dense_keys: set[str], warnings: list[str]) -> Record:
    tensors = {key: tensor for key, tensor in model.state_dict().items() if key not in dense_keys}
    return Record(tensors, write_manifest(model, checksums=False), warnings)


@torch.inference_mode(False)
@torch.no_grad()
def replay(record: Record, model: Any, config: ApproxConfig) -> None:
    """`model` must equal the dense model that was recorded. After an error it is not fit to use."""
    manifest, mapped = read_manifest(record.manifest), mapped_bytes(model)
    if getattr(model, "hf_quantizer", None) is not None:  # GGUF's, since `patch` took the model
        forget_quantizer(model)
    follow_loaded_states(model)
    if unused := model.load_state_dict(record.tensors, strict=False).unexpected_keys:
        raise ValueError(f"the model has no place for {unused[0]}")
    for name, note in (manifest.left | {name: each.note for name, each in manifest.layers.items()}).items():
        set_mark(model.get_submodule(name), note)
    set_notes(model, manifest.notes)
    fuse(model)
    finish(model, config)
    kept_files = leave_files(model, mapped)
    failed_trial(model)  # runs the trials now. A failure is among the recorded warnings
    drop_pages(kept_files)
    trim_heap()
