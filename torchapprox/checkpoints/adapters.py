"""Merges a saved PEFT adapter into its base model. peft is optional, so it is imported on use."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from huggingface_hub import snapshot_download
from safetensors import SafetensorError, safe_open
from torch import nn
from transformers.utils import find_adapter_config_file

from torchapprox.checkpoints.companions import source_folder

_WEIGHTS = "adapter_model.safetensors"
_CLASSES = {
    "CAUSAL_LM": "AutoModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoModelForSeq2SeqLM",
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
    "FEATURE_EXTRACTION": "AutoModel",
}
_SECOND_COPY = re.compile(r"\.(modules_to_save|original_module)\.")  # peft saves these for a resized table
_LABELS = re.compile(r"(classifier|classifier\.out_proj|score)\.weight")


@dataclass
class Adapter:
    folder: Path
    settings: Any  # peft's config
    shapes: dict[str, list[int]]  # of its tensors, by their names in the base model

    @property
    def base(self) -> str:
        return self.settings.base_model_name_or_path

    def adjust(self, config: Any) -> None:
        """Gives the base's config the class and the number of labels that the adapter was trained with."""
        named = (self.settings.auto_mapping or {}).get("base_model_class")
        if name := _CLASSES.get(self.settings.task_type, named):
            config.architectures = [name]
        for key, shape in self.shapes.items():
            if _LABELS.fullmatch(key) and shape[0] != config.num_labels:
                config.num_labels = shape[0]

    def merged_into(self, model: Any) -> Any:
        import peft

        self._resize_table(model)
        ties = _ties(model)
        try:
            adapted = peft.get_peft_model(model, self.settings)
            result = adapted.load_adapter(str(self.folder), "default", torch_device="cpu")
            unused = [key for key in result.unexpected_keys if not _SECOND_COPY.search(key)]
            if odd := [*result.missing_keys, *unused]:
                raise ValueError(f"only one of them has {odd[0]}")
            for _, *others in _ties(adapted):  # or a change to the head would change the table too
                for name in others:
                    _assign(adapted, name, nn.Parameter(adapted.get_parameter(name).detach().clone()))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*tie_word_embeddings")  # `_tie_again` sees to that
                model = adapted.merge_and_unload(safe_merge=True)
            _tie_again(model, ties)
        except (AttributeError, RuntimeError, ValueError) as error:
            raise ValueError(f"cannot merge the adapter {self.folder} into {self.base}: {error}") from error
        return model.eval()

    def _resize_table(self, model: Any) -> None:
        """An adapter that was trained with added tokens holds the larger table."""
        for name, module in model.named_modules():
            shape = self.shapes.get(f"{name}.weight")
            if shape and hasattr(module, "num_embeddings") and module is model.get_input_embeddings():
                model.resize_token_embeddings(shape[0], mean_resizing=False)
                return


def find_adapter(source: str) -> Adapter | None:
    """None if `source` is not an adapter. Raises ValueError for one that cannot be merged."""
    if find_adapter_config_file(source) is None:
        return None
    folder = source_folder(source)
    if any(folder.glob("model*.safetensors")):
        raise ValueError(f"{source} holds both a model and a PEFT adapter: give each a folder of its own")
    try:
        import peft
    except ImportError as error:
        raise ValueError(
            f"{source} is a PEFT adapter, and merging it needs peft: pip install peft"
        ) from error
    if not Path(source).is_dir():
        snapshot_download(source, allow_patterns=["adapter_config.json", _WEIGHTS])
    try:
        settings: Any = peft.PeftConfig.from_pretrained(str(folder))
        if not settings.base_model_name_or_path:
            raise ValueError("its adapter_config.json has no base_model_name_or_path")
        if settings.is_prompt_learning:
            raise ValueError("it is a learned prompt, which is no part of the weights")
        if not (folder / _WEIGHTS).is_file():
            raise ValueError(f"it has no {_WEIGHTS}, and a pickle is not read")
        with safe_open(folder / _WEIGHTS, framework="pt") as file:
            keys = file.keys()
            shapes = {_in_base(key): file.get_slice(key).get_shape() for key in keys}
    except (KeyError, TypeError, ValueError, SafetensorError) as error:
        raise ValueError(f"cannot merge the PEFT adapter {source}: {error}") from error
    return Adapter(folder, settings, shapes)


def _ties(model: nn.Module) -> list[list[str]]:
    """The names of each parameter that several modules hold."""
    names: dict[int, list[str]] = {}
    for prefix, module in model.named_modules():
        for name, parameter in module.named_parameters(prefix, recurse=False):
            names.setdefault(id(parameter), []).append(name)
    return [each for each in names.values() if len(each) > 1]


def _tie_again(model: Any, ties: list[list[str]]) -> None:
    """Weights that the merge left equal are shared again. A head that differs from its table is untied."""
    for first, *others in ties:
        shared = model.get_parameter(first)
        if is_tied := all(shared.equal(model.get_parameter(name)) for name in others):
            for name in others:
                _assign(model, name, shared)
        elif len(ties) > 1 or len(others) > 1 or model.config.is_encoder_decoder:
            raise ValueError(f"it makes {first} differ from the weights that are tied to it")
        if shared is model.get_input_embeddings().weight:  # peft has cleared the flag, on seeing the copies
            model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = is_tied


def _assign(model: nn.Module, name: str, parameter: nn.Parameter) -> None:
    owner, _, attribute = name.rpartition(".")
    setattr(model.get_submodule(owner), attribute, parameter)


def _in_base(key: str) -> str:
    return key.removeprefix("base_model.model.").replace(".base_layer.", ".")
