"""Time and score an encoder-decoder: a text model such as T5, or Whisper.

Its input is a batch of token ids or of sound features. It generates a fixed number of greedy tokens and may
not end early, so every model does the same work.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
import transformers

from torchapprox.bench.models import Kind, kind_of, model_input
from torchapprox.bench.scoring import Score, block_rows, score_batch

DEFAULT_CONTEXT = 128
DEFAULT_STEPS = {Kind.ENCODER_DECODER: 48, Kind.WHISPER: 60}


def whisper_options(model: Any) -> dict[str, Any]:
    """Keywords that make Whisper's `generate` transcribe one window as English, in one go.

    Otherwise it takes a pass to detect the language, and may decode again from the last timestamp.
    """
    multilingual = getattr(model.generation_config, "is_multilingual", False)
    language = {"language": "en", "task": "transcribe"} if multilingual else {}
    return {"force_unique_generate_call": True, **language}


@torch.inference_mode()
def generate(model: Any, inputs: torch.Tensor, steps: int, **options: Any) -> Any:
    """The call that is timed. The output's `sequences` are the decoder's prompt and `steps` new tokens."""
    if kind_of(model.config) is Kind.WHISPER:
        options |= whisper_options(model)
    else:
        options |= {"no_repeat_ngram_size": 0, "forced_eos_token_id": None}
    options |= {"do_sample": False, "num_beams": 1, "min_new_tokens": steps, "max_new_tokens": steps}
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()  # every call would warn that these override the model's limits
    try:
        return model.generate(**model_input(model, inputs), return_dict_in_generate=True, **options)
    finally:
        transformers.logging.set_verbosity(verbosity)


@torch.inference_mode()
def forced_logits(model: Any, inputs: torch.Tensor, tokens: torch.Tensor, steps: int) -> torch.Tensor:
    """The logits that predict the last `steps` of `tokens`, when the decoder is fed all those before."""
    output = model(**model_input(model, inputs), decoder_input_ids=tokens[:, :-1], use_cache=False)
    return output.logits[:, -steps:]


def score_logits(logits: Mapping[str, torch.Tensor], tokens: torch.Tensor) -> dict[str, Score]:
    """Score logits (batch, steps, vocabulary) for the last tokens of `tokens`. The first is the reference."""

    def blocks(values: torch.Tensor, _: torch.Tensor) -> tuple[torch.Tensor, ...]:
        # `score_batch` wants logits for the last position too, and ignores them.
        return torch.nn.functional.pad(values, (0, 0, 0, 1)).flatten(0, 1).split(block_rows(values.shape[2]))

    steps = next(iter(logits.values())).shape[1]
    return score_batch(
        {name: partial(blocks, each) for name, each in logits.items()}, tokens[:, -steps - 1 :]
    )


def score_generation(models: Mapping[str, Any], steps: int, inputs: torch.Tensor) -> dict[str, Score]:
    """Score every model on the tokens that the first one generates."""
    tokens = generate(next(iter(models.values())), inputs, steps).sequences
    logits = {name: forced_logits(model, inputs, tokens, steps) for name, model in models.items()}
    return score_logits(logits, tokens)
