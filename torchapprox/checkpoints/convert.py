"""Turn a saved transformers model into a saved patched one, and read such a folder's report."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import transformers

from torchapprox.checkpoints import gguf_source
from torchapprox.checkpoints.companions import copy_companions
from torchapprox.checkpoints.destination import check_destination, check_nothing_is_lost, write_receipt
from torchapprox.checkpoints.model_card import update_loading_note
from torchapprox.checkpoints.sources import find_source, load_saved, read_config
from torchapprox.nn import LayerConfig
from torchapprox.outputs import clear_leftovers, replacing
from torchapprox.patching.apply import patch
from torchapprox.patching.config import QUANT_METHOD, as_approx_config
from torchapprox.patching.notes import notes_of
from torchapprox.reporting import Report, report

# Dense weights beyond this many bytes stay on disk, and are read when a layer runs or is fitted.
RESIDENT_BYTES = 1 << 30


def convert(
    source: str | os.PathLike,
    out: str | os.PathLike,
    config: LayerConfig | None = None,
    calibration: Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Report:
    """Patch the model `source`, a hub name, a folder or a GGUF file, and save it in the folder `out`.

    Its tokenizer, processor and pipeline stages come along. A PEFT adapter is merged into its base.
    `out` appears whole or not at all. With `overwrite` it may be an earlier conversion, and nothing else.
    """
    source, out, config = os.fspath(source), Path(out).resolve(), as_approx_config(config)
    clear_leftovers(out.parent)
    check_destination(out, [Path(source)], overwrite)
    found = find_source(source)
    check_destination(out, found.paths(), overwrite)
    with replacing(out) as staged:
        staged.mkdir()
        if found.folder is None:
            gguf_source.save_tokenizer(source, staged)
        copy_companions(found.companions, staged)
        check_nothing_is_lost(out, staged)
        offload = {
            "device_map": "auto",
            "max_memory": {"cpu": RESIDENT_BYTES},
            "offload_folder": staged.with_name("offload"),
        }
        if config._has_budget:  # a budget's backward pass needs every weight in memory
            offload = {}
        with _silenced("accelerate.big_modeling"):  # it would warn about the offloading
            model, unused = found.load(offload)
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "patch replaced no layer|Attempting to save a model with offloaded"
            )
            result = report(patch(model, config, calibration, progress=progress))
            if not result.replaced:
                reasons = "; ".join(dict.fromkeys(layer.note for layer in result.left))
                raise ValueError(
                    f"no layer of {source} can be replaced: {reasons or 'it has no linear layers'}"
                )
            if any(parameter.is_meta for parameter in model.parameters()):
                result.notes = notes_of(model)  # how offloaded blocks run says nothing of the saved ones
            # The original file is copied, and transformers loads some that it refuses to save.
            if "generation_config.json" in found.companions:
                model.generation_config = transformers.GenerationConfig()
            spare = found.spare_tensors(model, unused)
            model.save_pretrained(staged, state_dict=spare | model.state_dict(keep_vars=True))
        copy_companions(found.companions, staged)  # saving wrote over some
        update_loading_note(staged)
        write_receipt(staged)
        check_destination(out, found.paths(), overwrite)  # it may have changed meanwhile
        check_nothing_is_lost(out, staged)
    return result


def saved_report(folder: str | os.PathLike) -> Report:
    """The report of a saved patched model. Loading it checks every layer."""
    folder = os.fspath(folder)
    if not Path(folder, "config.json").is_file():
        raise FileNotFoundError(f"{folder} is not a saved model: it has no config.json")
    model_config = read_config(folder)
    if (getattr(model_config, "quantization_config", None) or {}).get("quant_method") != QUANT_METHOD:
        raise ValueError(f"{folder} holds a model that was not patched")
    return report(load_saved(folder, model_config)[0])


@contextmanager
def _silenced(logger_name: str) -> Iterator[None]:
    logger = logging.getLogger(logger_name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
