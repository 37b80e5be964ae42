"""Turn a saved transformers model into a saved patched one, and read such a folder's report."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import transformers
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchapprox.checkpoints import gguf_source
from torchapprox.checkpoints.companions import copy_companions, find_companions, source_folder
from torchapprox.checkpoints.destination import check_destination, check_nothing_is_lost, write_receipt
from torchapprox.checkpoints.model_card import update_loading_note
from torchapprox.compat.transformers_internals import conversions_on_save, loaded_keys
from torchapprox.nn import LayerConfig
from torchapprox.outputs import clear_leftovers, lack_of_room, replacing
from torchapprox.patching.apply import patch
from torchapprox.patching.config import QUANT_METHOD, as_approx_config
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

    Its tokenizer, processor and pipeline stages come along.
    `out` appears whole or not at all. With `overwrite` it may be an earlier conversion, and nothing else.
    """
    source, out, config = os.fspath(source), Path(out).resolve(), as_approx_config(config)
    clear_leftovers(out.parent)
    check_destination(out, [Path(source)], overwrite)
    is_gguf = gguf_source.is_gguf(source)
    model_config = gguf_source.read_config(source) if is_gguf else _read_config(source)
    if getattr(model_config, "quantization_config", None):
        raise ValueError(
            f"{source} is already approximated or quantized: convert the model that it came from"
        )
    folder = Path(source).parent if is_gguf else source_folder(source)
    companions = [] if is_gguf else find_companions(folder)
    sources = [Path(source)] if is_gguf else [folder, *(folder / each for each in companions)]
    sources += [] if is_gguf else [*folder.glob("*.safetensors*"), folder / "config.json"]
    check_destination(out, sources, overwrite)
    with replacing(out) as staged:
        staged.mkdir()
        if is_gguf:
            gguf_source.save_tokenizer(source, staged)
        copy_companions(folder, companions, staged)
        check_nothing_is_lost(out, staged)
        offload = {
            "device_map": "auto",
            "max_memory": {"cpu": RESIDENT_BYTES},
            "offload_folder": staged.with_name("offload"),
        }
        if config._has_budget:  # a budget's backward pass needs every weight in memory
            offload = {}
        if is_gguf:
            model, unexpected = gguf_source.read_model(source, model_config), set[str]()
        else:
            with _silenced("accelerate.big_modeling"):  # it would warn about the offloading
                is_pipeline = Path("modules.json") in companions
                model, unexpected = _load(source, model_config, is_pipeline, **offload)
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
            # The original file is copied, and transformers loads some that it refuses to save.
            if Path("generation_config.json") in companions:
                model.generation_config = transformers.GenerationConfig()
            spare = _spare_tensors(model, folder, unexpected)
            model.save_pretrained(staged, state_dict=spare | model.state_dict(keep_vars=True))
        copy_companions(folder, companions, staged)  # saving wrote over some
        update_loading_note(staged)
        write_receipt(staged)
        check_destination(out, sources, overwrite)  # it may have changed meanwhile
        check_nothing_is_lost(out, staged)
    return result


def saved_report(folder: str | os.PathLike) -> Report:
    """The report of a saved patched model. Loading it checks every layer."""
    folder = os.fspath(folder)
    if not Path(folder, "config.json").is_file():
        raise FileNotFoundError(f"{folder} is not a saved model: it has no config.json")
    model_config = _read_config(folder)
    if (getattr(model_config, "quantization_config", None) or {}).get("quant_method") != QUANT_METHOD:
        raise ValueError(f"{folder} holds a model that was not patched")
    return report(_load(folder, model_config)[0])


@contextmanager
def _silenced(logger_name: str) -> Iterator[None]:
    logger = logging.getLogger(logger_name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _read_config(source: str) -> Any:
    if not Path(source).is_dir() and (Path(source).exists() or source.startswith((".", "/", "~"))):
        raise FileNotFoundError(f"cannot load the model {source}: there is no such folder")
    return transformers.AutoConfig.from_pretrained(source, trust_remote_code=False)


def _load(
    source: str, model_config: Any, may_lack_head: bool = False, **placement: Any
) -> tuple[Any, set[str]]:
    """Loads the model in the class it was saved from, to keep its head. Also returns the unused keys."""
    name = (model_config.architectures or ["AutoModel"])[0]
    model_class = getattr(transformers, name, None)
    if not hasattr(model_class, "from_pretrained"):
        raise ValueError(
            f"{source} is a {name}, which transformers does not have: load and patch it in Python"
        )
    try:
        model, loading = model_class.from_pretrained(  # type: ignore[union-attr]
            source, use_safetensors=True, trust_remote_code=False, output_loading_info=True, **placement
        )
    except SafetensorError as error:
        if lack_of_room(error):  # for the offloaded weights
            raise
        raise ValueError(f"the weights of {source} are truncated or damaged: {error}") from error
    if missing := sorted(loading["missing_keys"]):
        # Some embedding models' configs name a head that their files lack.
        if may_lack_head and model.base_model is not model:
            model_config.architectures = [type(model.base_model).__name__]
            return _load(source, model_config, **placement)
        raise ValueError(f"the checkpoint {source} lacks {len(missing)} weights, such as {missing[0]}")
    return model, set(loading["unexpected_keys"])


def _spare_tensors(model: Any, folder: Path, unexpected: set[str]) -> dict[str, Tensor]:
    """The source's tensors that only other classes use, such as BERT's pooler in a masked language model."""
    spare: dict[str, Tensor] = {}
    for path in folder.glob("model*.safetensors") if unexpected else ():
        if re.fullmatch(r"model(-\d+-of-\d+)?", path.stem):
            with safe_open(path, framework="pt") as file:
                names = loaded_keys(file.keys(), conversions_on_save(model), model.base_model_prefix, ())
                spare |= {name: file.get_tensor(key) for key, name in names.items() if name in unexpected}
    return spare
