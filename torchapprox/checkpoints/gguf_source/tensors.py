"""Matches a GGUF file's tensors with a model's, so that none is dropped and none is left random."""

import re
from collections.abc import Collection
from typing import Any

from torchapprox.checkpoints.gguf_source.header import Header

# llama.cpp's converter renames these before it looks them up.
_RENAMED = {"dt_bias": "dt_proj.bias", "e_score_correction_bias": "e_score_correction.bias"}


def check(header: Header, model: Any) -> None:
    """Refuses a file that has a tensor with no place in the model, or of another size, or lacks one."""
    state, places = model.state_dict(keep_vars=True), _places(header, model)
    placed = {tensor for found in places.values() for tensor in found}
    if unused := [
        name for name in header.tensors if name not in placed and not _is_idle(header, model, name)
    ]:
        raise ValueError(f"the converted model would lose {_some('tensor', unused)}")
    for key, found in places.items():
        if (size := sum(int(header.tensors[name].n_elements) for name in found)) != state[key].numel():
            raise ValueError(
                f"{' with '.join(found)} has {size} values, and its settings call for {state[key].numel()}"
            )
    filled = {id(state[key]) for key in places}  # tied weights are one object
    _refuse_missing([key for key in state if id(state[key]) not in filled and not _may_be_absent(key)])


def fill(header: Header, model: Any, missing: Collection[str]) -> None:
    """Sets what transformers did not load: biases that the file leaves out, and single numbers."""
    import gguf

    state, places, left = model.state_dict(), _places(header, model), []
    for key in sorted(missing):
        if key not in places and _may_be_absent(key):
            state[key].zero_()
        elif key in places and state[key].numel() == 1:  # such as the scale of a layer of Gemma 4
            tensor = header.tensors[places[key][0]]
            state[key].fill_(gguf.dequantize(tensor.data, tensor.tensor_type).item())
        else:
            left.append(key)
    _refuse_missing(left)


def _places(header: Header, model: Any) -> dict[str, list[str]]:
    """For each key of the model's state that the file holds, the tensors that make it."""
    import gguf

    (architecture,) = (key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == header.architecture)
    layers = max(model.config.num_hidden_layers, getattr(model.config, "num_decoder_layers", 0))
    names = gguf.get_tensor_name_map(architecture, layers)

    def find(key: str) -> list[str]:
        *path, leaf = key.split(".")
        path.append(_RENAMED.get(leaf, leaf))
        for start in range(len(path)):  # some models were saved without their outer module
            if name := names.get_name(".".join(path[start:]), try_suffixes=(".weight", ".bias")):
                return [each for each in (name, f"{name}.weight") if each in header.tensors][:1]
        return []

    places = {}
    for key in model.state_dict():
        found = find(key)
        if not found and key.endswith("experts.gate_up_proj"):
            found = find(key.replace("gate_up", "gate")) + find(key.replace("gate_up", "up"))
        if found:
            places[key] = found
    return places


def _is_idle(header: Header, model: Any, tensor: str) -> bool:
    """Whether llama.cpp's outputs do not depend on the tensor either."""
    if tensor.endswith("cross_attn_rel_b.weight"):
        return True
    if not (match := re.match(r"blk\.(\d+)\.(\w+)", tensor)):
        return False
    layer, layers = int(match[1]), model.config.num_hidden_layers
    if layer >= layers:
        return layer < header.take("block_count")  # a draft model's
    borrows_keys = layer >= layers - header.take("attention.shared_kv_layers", 0)
    return borrows_keys and match[2] in ("attn_k", "attn_k_norm", "attn_v")


def _may_be_absent(key: str) -> bool:
    """A config turns these biases on together, and a file may have only some of them."""
    return re.search(r"\.(q|k|v|o|gate|up|down)_proj\.bias$", key) is not None


def _refuse_missing(keys: list[str]) -> None:
    if keys:
        raise ValueError(f"it lacks {_some('weight', keys)}")


def _some(noun: str, names: list[str]) -> str:
    return f"the {noun} {names[0]}" + (f" and {len(names) - 1} more" if len(names) > 1 else "")
