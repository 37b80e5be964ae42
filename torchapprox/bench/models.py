"""Load and copy the models that the benchmarks run."""

import copy
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from torchapprox.text.errors import one_line

GPT2 = "openai-community/gpt2"
DTYPES = ("auto", "float32", "bfloat16", "float16")


class Kind(Enum):
    """The kinds of model that the benchmarks can run. Each value is the kind's name in messages."""

    CAUSAL = "a causal language model"
    ENCODER = "a text encoder"
    ENCODER_DECODER = "a text encoder-decoder"
    WHISPER = "a Whisper model"
    VISION = "a vision model"
    SPEECH = "a speech encoder"


_AUTO_CLASSES = {
    Kind.CAUSAL: "AutoModelForCausalLM",
    Kind.ENCODER: "AutoModel",
    Kind.ENCODER_DECODER: "AutoModelForSeq2SeqLM",
    Kind.WHISPER: "AutoModelForSpeechSeq2Seq",
    Kind.VISION: "AutoModel",
    Kind.SPEECH: "AutoModel",
}
# Many checkpoints lack the pooler, or the vector that masks speech in training. No hidden state needs them.
_IDLE = re.compile(r"^pooler\.|masked_spec_embed$")
ENCODERS = (Kind.ENCODER, Kind.VISION, Kind.SPEECH)  # scored on their states, not on predicted tokens
_TEXT_HEADS = ("ForSequenceClassification", "ForTokenClassification", "ForQuestionAnswering")
_HEADS = (*_TEXT_HEADS, "ForImageClassification", "ForAudioFrameClassification", "ForCTC")


@contextmanager
def _loading(what: str, name: str) -> Iterator[None]:
    if not Path(name).is_dir() and (Path(name).exists() or name.startswith((".", "/", "~"))):
        raise ValueError(f"cannot load the {what} {name}: there is no such folder")
    try:
        yield
    except Exception as error:  # the hub, safetensors and tokenizers each raise types of their own
        hint = " For a .bin checkpoint, pass --allow-pickle." * ("model.safetensors" in str(error))
        raise ValueError(f"cannot load the {what} {name}: {one_line(error)}{hint}") from error


def load_config(name: str) -> Any:
    """The config of a hub model or a folder, which gives its limits before its weights are read."""
    with _loading("model", name):
        return transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)


def kind_of(config: Any) -> Kind:
    """Raises ValueError for a model of no kind that the benchmarks can run."""
    known = type(config)
    if config.model_type == "whisper":
        return Kind.WHISPER
    if config.is_encoder_decoder:
        if known in transformers.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING:
            return Kind.ENCODER_DECODER
    elif is_encoder(config):
        return Kind.ENCODER
    elif known in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
        return Kind.CAUSAL
    elif hasattr(config, "conv_stride") and known in transformers.MODEL_FOR_CTC_MAPPING:
        return Kind.SPEECH
    else:
        tower = type(_vision_tower(config) or config)
        if getattr(transformers.MODEL_MAPPING.get(tower, None), "main_input_name", None) == "pixel_values":
            return Kind.VISION
    raise ValueError(f"a {config.model_type} model is not {_listed(list(Kind))}")


def is_encoder(config: Any) -> bool:
    """Whether it is run as a text encoder: it reads both ways as BERT does, or it classifies a text."""
    if config.is_encoder_decoder:
        return False
    if type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING and saved_class(config).endswith(_TEXT_HEADS):
        return True
    return type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING and not getattr(
        config, "is_decoder", False
    )


def saved_class(config: Any) -> str:
    return (config.architectures or [""])[0]


def names_a_head(config: Any) -> bool:
    """Whether the model was saved with a task's head that gives logits, other than a language model's."""
    return saved_class(config).endswith(_HEADS)


def has_head(model: Any) -> bool:
    """The same for a loaded encoder."""
    return type(model).__name__.endswith(_HEADS)


def _vision_tower(config: Any) -> Any:
    """The config of the image half of a model such as CLIP, or None for any other model."""
    paired = type(config) in transformers.MODEL_FOR_ZERO_SHOT_IMAGE_CLASSIFICATION_MAPPING
    return getattr(config, "vision_config", None) if paired else None


def _listed(kinds: Sequence[Kind]) -> str:
    *others, last = (kind.value for kind in kinds)
    return f"{', '.join(others)} or {last}" if others else last


def check_scorable(config: Any, name: str, kinds: Sequence[Kind] = (Kind.CAUSAL,)) -> Kind:
    """The model's kind. Raises unless that is one of `kinds`, and the model is exact."""
    if (kind := kind_of(config)) not in kinds:
        raise ValueError(f"{name} is {kind.value}, not {_listed(kinds)}")
    if getattr(config, "quantization_config", None):
        raise ValueError(
            f"{name} is already approximated or quantized: give the exact model that it came from"
        )
    return kind


def load_tokenizer(name: str) -> Any:
    with _loading("tokenizer of", name):
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
        # Given a folder without tokenizer files, transformers builds one that knows only its special tokens.
        if len(tokenizer) <= len(tokenizer.all_special_tokens):
            raise ValueError("it has no tokenizer files")
    return tokenizer


def load_preprocessor(name: str, auto_class: str) -> Any:
    with _loading("preprocessor of", name):
        return getattr(transformers, auto_class).from_pretrained(name, trust_remote_code=False)


def load_model(name: str, *, allow_pickle: bool = False, dtype: str = "float32", head: bool = False) -> Any:
    """The model in one of `DTYPES`. An encoder has its task's head only with `head`, and if its files do.

    The default is float32, because 16-bit weights make a slow baseline on most processors.
    """
    config = load_config(name)
    with _loading("model", name):
        loader = getattr(transformers, _AUTO_CLASSES[kind_of(config)])
        head = head and kind_of(config) in ENCODERS and names_a_head(config) and not _vision_tower(config)
        loader = getattr(transformers, saved_class(config), loader) if head else loader
        model, loading = loader.from_pretrained(
            name,
            dtype=dtype,
            use_safetensors=None if allow_pickle else True,
            trust_remote_code=False,
            output_loading_info=True,
        )
        missing = sorted(key for key in loading["missing_keys"] if not _IDLE.search(key))
        if missing and not head:
            raise ValueError(f"its checkpoint lacks {len(missing)} weights, such as {missing[0]}")
    if missing:  # some embedding models' configs name a head that their files lack
        return load_model(name, allow_pickle=allow_pickle, dtype=dtype)
    return (model.vision_model if _vision_tower(config) else model).eval()


def model_input(model: Any, batch: Tensor) -> dict[str, Tensor]:
    """A batch as keyword arguments. Token ids come with the attention mask that a tokenizer would give."""
    if batch.is_floating_point():
        return {model.main_input_name: batch.to(model.dtype)}
    return {"input_ids": batch, "attention_mask": torch.ones_like(batch)}


def dtype_name(model: Any) -> str:
    return str(model.dtype).removeprefix("torch.")


def shallow_copy(model: nn.Module) -> Any:
    """A copy of the model with its own modules and config, which shares the weights' memory."""
    shared = {id(weight): nn.Parameter(weight.data, weight.requires_grad) for weight in model.parameters()}
    return copy.deepcopy(model, shared)
