"""What `convert` reads: a model's folder or hub name, an adapter on such a model, or a GGUF file."""

import re
from collections.abc import Container
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import transformers
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchapprox.checkpoints import gguf_source
from torchapprox.checkpoints.adapters import Adapter, find_adapter
from torchapprox.checkpoints.companions import find_companions, overlaid, source_folder
from torchapprox.compat.transformers_internals import conversions_on_save, loaded_keys
from torchapprox.outputs import lack_of_room


@dataclass
class Source:
    name: str  # with an adapter, its base's
    config: Any
    folder: Path | None = None  # None for a GGUF file
    companions: dict[str, Path] = field(default_factory=dict)  # by their names in the result
    adapter: Adapter | None = None

    def paths(self) -> list[Path]:
        """Every file and folder that a conversion reads."""
        folders = [each for each in (self.folder, self.adapter and self.adapter.folder) if each]
        files = [each for folder in folders for each in folder.glob("*.*") if each.is_file()]
        return [Path(self.name), *folders, *self.companions.values(), *files]

    @property
    def tokenizer_folder(self) -> Path | None:
        own = self.companions.get("tokenizer_config.json")
        return own.parent if own else self.folder

    def load(self, placement: dict[str, Any]) -> tuple[Any, set[str]]:
        """The dense model, and the keys in its files that it does not use."""
        if self.folder is None:
            return gguf_source.read_model(self.name, self.config), set()
        options: dict[str, Any] = {}
        if _quantization(self.config) == "fp8":  # with a GPU at hand, transformers would keep it in FP8
            options["quantization_config"] = transformers.FineGrainedFP8Config(dequantize=True)
        if self.adapter is None:
            return load_saved(
                self.name, self.config, "modules.json" in self.companions, **options, **placement
            )
        # A merge writes to the weights, so none can stay on disk.
        options |= {"config": self.config, "revision": self.adapter.settings.revision}
        model, _ = load_saved(self.name, self.config, False, set(self.adapter.shapes), **options)
        return self.adapter.merged_into(model), set()

    def spare_tensors(self, model: Any, unused: set[str]) -> dict[str, Tensor]:
        """The tensors that only other classes use, such as BERT's pooler in a masked language model."""
        spare: dict[str, Tensor] = {}
        for path in self.folder.glob("model*.safetensors") if unused and self.folder else ():
            if re.fullmatch(r"model(-\d+-of-\d+)?", path.stem):
                with safe_open(path, framework="pt") as file:
                    names = loaded_keys(file.keys(), conversions_on_save(model), model.base_model_prefix, ())
                    spare |= {name: file.get_tensor(key) for key, name in names.items() if name in unused}
        return spare


def find_source(name: str) -> Source:
    """Makes every check that needs no weights."""
    if gguf_source.is_gguf(name):
        return Source(name, gguf_source.read_config(name))
    _require_folder(name)
    if (adapter := find_adapter(name)) is None:
        config, folder = _exact_config(name), source_folder(name)
        return Source(name, config, folder, find_companions(folder))
    base, revision = adapter.base, adapter.settings.revision
    try:
        config, folder = _exact_config(base, revision), source_folder(base, revision)
        if (folder / "adapter_config.json").is_file():
            raise ValueError("it holds an adapter too")
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot merge the adapter {name} into its base, {base}: {error}") from error
    if (adapter.folder / "config.json").is_file():  # it has the names of a classifier's labels
        config = _exact_config(str(adapter.folder))
    adapter.adjust(config)
    companions = find_companions(folder)
    if adapter.settings.task_type not in (None, "FEATURE_EXTRACTION"):
        companions.pop("modules.json", None)  # with a head, it is no longer that pipeline
    return Source(base, config, folder, overlaid(companions, find_companions(adapter.folder)), adapter)


def read_config(name: str, revision: str | None = None) -> Any:
    _require_folder(name)
    settings, _ = transformers.PreTrainedConfig.get_config_dict(name, revision=revision)
    if "auto_map" in settings and settings.get("model_type") not in transformers.CONFIG_MAPPING:
        raise ValueError(f"{name} needs its own code, which is never run here: load and patch it in Python")
    return transformers.AutoConfig.from_pretrained(name, revision=revision, trust_remote_code=False)


def load_saved(
    name: str, model_config: Any, may_lack_head: bool = False, supplied: Container[str] = (), **options: Any
) -> tuple[Any, set[str]]:
    """Loads the model in the class it was saved from, to keep its head. Also returns the unused keys.

    The `supplied` weights may be absent, or of another size, because the caller has others for them.
    """
    kind = (model_config.architectures or ["AutoModel"])[0]
    model_class: Any = getattr(transformers, kind, None)
    if not hasattr(model_class, "from_pretrained"):
        raise ValueError(f"{name} is a {kind}, which transformers does not have: load and patch it in Python")
    options |= {"use_safetensors": True, "trust_remote_code": False, "output_loading_info": True}
    try:
        model, loading = model_class.from_pretrained(name, ignore_mismatched_sizes=bool(supplied), **options)
    except SafetensorError as error:
        if lack_of_room(error):  # for the offloaded weights
            raise
        raise ValueError(f"the weights of {name} are truncated or damaged: {error}") from error
    unfilled = [*loading["missing_keys"], *(key for key, *_ in loading["mismatched_keys"])]
    # wav2vec2's checkpoints lack the vector that masks speech, which only training reads.
    needed = (key for key in unfilled if not key.endswith("masked_spec_embed"))
    if missing := sorted(key for key in needed if key not in supplied):
        # Some embedding models' configs name a head that their files lack.
        if may_lack_head and model.base_model is not model:
            model_config.architectures = [type(model.base_model).__name__]
            return load_saved(name, model_config, **options)
        raise ValueError(f"the checkpoint {name} lacks {len(missing)} weights, such as {missing[0]}")
    return model, set(loading["unexpected_keys"])


def _require_folder(name: str) -> None:
    if not Path(name).is_dir() and (Path(name).exists() or name.startswith((".", "/", "~"))):
        raise FileNotFoundError(f"cannot load the model {name}: there is no such folder")


def _exact_config(name: str, revision: str | None = None) -> Any:
    config = read_config(name, revision)
    if getattr(config, "quantization_config", None) and _quantization(config) != "fp8":
        raise ValueError(f"{name} is already approximated or quantized: convert the model that it came from")
    return config


def _quantization(config: Any) -> str | None:
    return (getattr(config, "quantization_config", None) or {}).get("quant_method")
