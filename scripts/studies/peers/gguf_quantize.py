"""llama.cpp's quantized files. Those of four bits come from its own quantizer, with an importance matrix.

An importance matrix holds, for each weight matrix, the mean square of each input channel on some calibration
text. The quantizer weights each channel's rounding error by it.
"""

import ctypes
import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import nn

from studies.peers.conversions import Source
from studies.peers.gguf_file import tensor_name, write_gguf
from studies.setups import with_torch_layers


def import_llama_cpp() -> Any:
    import llama_cpp

    logging.getLogger("llama-cpp-python").setLevel(logging.ERROR)
    llama_cpp.llama_backend_init()
    return llama_cpp


def gguf_path(source: Source, file_type: str) -> Path:
    """The model's cached file of one of llama.cpp's types: "F16", "Q8_0", "Q4_K_M" or "Q4_0"."""
    name = f"{file_type.lower()}.gguf"
    if file_type in ("F16", "Q8_0"):
        write = partial(write_gguf, source.model, file_type)
        return source.converted(name, ["gguf"], write, calibrated=False)
    if not source.calibration:
        raise ValueError("the scored text is too short to calibrate on as well: give --calibration")

    def write_importance(path: Path) -> None:
        save_file(importance_matrix(source.model, source.calibration), path)

    def write_quantized(path: Path) -> None:
        halves = gguf_path(source, "F16")
        importance = load_file(source.converted("importance.safetensors", ["gguf"], write_importance))
        quantize(halves, path, file_type, importance)

    return source.converted(name, ["gguf", "llama-cpp-python"], write_quantized)


@torch.inference_mode()
def importance_matrix(model: Any, batches: Sequence[torch.Tensor]) -> dict[str, torch.Tensor]:
    """The mean square of each input channel of the blocks' linear layers, by their GGUF tensors' names."""
    model = with_torch_layers(model)  # a copy, so the hooks need not be removed
    tokens = sum(ids.numel() for ids in batches)
    means: dict[str, torch.Tensor] = {}

    def add(name: str, _: nn.Module, inputs: tuple[torch.Tensor, ...]) -> None:
        means[name] = means.get(name, 0) + inputs[0].flatten(0, -2).square().sum(0) / tokens

    for name, module in model.named_modules():
        if isinstance(module, nn.Linear):
            module.register_forward_pre_hook(partial(add, tensor_name(model.config, f"{name}.weight")))
    for ids in batches:
        model.base_model(input_ids=ids, use_cache=False)
    return means


def quantize(source: Path, target: Path, file_type: str, importance: Mapping[str, torch.Tensor]) -> None:
    """Quantize an F16 file with `llama_model_quantize`. `importance` holds contiguous float32 vectors."""
    library = import_llama_cpp()
    # The list ends at the first entry without a name, so it gets one spare entry of zeros.
    entries = (library.llama_model_imatrix_data * (len(importance) + 1))()
    for entry, (name, values) in zip(entries, importance.items(), strict=False):
        entry.name, entry.size = name.encode(), len(values)
        entry.data = ctypes.cast(values.data_ptr(), ctypes.POINTER(ctypes.c_float))
    options = library.llama_model_quantize_default_params()
    options.ftype = getattr(library, f"LLAMA_FTYPE_MOSTLY_{file_type}")
    options.nthread = torch.get_num_threads()
    if importance:
        options.imatrix = entries
    if status := library.llama_model_quantize(bytes(source), bytes(target), ctypes.byref(options)):
        raise RuntimeError(f"llama_model_quantize failed to make {file_type}, with status {status}")
