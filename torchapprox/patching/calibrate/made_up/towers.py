"""Find the parts of a model that read images or sound, and make batches in the form that each takes."""

import inspect
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from torchapprox.patching.calibrate.batches import draw_ids
from torchapprox.patching.calibrate.made_up.images import made_up_image
from torchapprox.patching.calibrate.made_up.speech import HOP, RATE, log_mel, made_up_speech

# What is made up for a model, by transformers' name for its main input.
MEDIA = {"pixel_values": "images", "input_features": "speech", "input_values": "speech"}
_USUAL_SIDE = 224
_WAVE_SECONDS = 5
_SPOKEN_SHARES = 0.7, 0.2  # of a spectrogram of fixed length: the rest is silence, as after a short clip
_DECODER_TOKENS = 448


def towers(model: nn.Module) -> Iterator[PreTrainedModel]:
    """The outermost transformers models in `model` that run on an image or a sound, with no text."""
    if (
        isinstance(model, PreTrainedModel)
        and model.main_input_name in tuple(MEDIA)
        and "input_ids" not in inspect.signature(model.forward).parameters
    ):
        yield model
    else:
        for child in model.children():
            yield from towers(child)


def made_up_batches(tower: PreTrainedModel, seed: int) -> Iterator[dict[str, Any]]:
    """Endless seeded batches of one image or sound, with random tokens for a decoder."""
    generator = torch.Generator().manual_seed(seed)
    name = tower.main_input_name
    make = {"pixel_values": _pixels, "input_features": _spectrogram, "input_values": _waveform}[name]
    for index in itertools.count():
        batch: dict[str, Any] = {name: make(tower, index, generator)[None].to(tower.dtype)}
        if "decoder_input_ids" in inspect.signature(tower.forward).parameters:
            batch |= {"decoder_input_ids": _decoder_tokens(tower, generator), "use_cache": False}
        yield batch


def _setting(tower: PreTrainedModel, name: str) -> Any:
    """From the tower's config, or else from that of a model inside it, such as its encoder."""
    configs = (part.config for part in tower.modules() if isinstance(part, PreTrainedModel))
    return next(filter(None, (getattr(config, name, None) for config in configs)), None)


def _pixels(tower: PreTrainedModel, index: int, generator: torch.Generator) -> Tensor:
    size = _setting(tower, "image_size") or _USUAL_SIDE
    height, width = (size, size) if isinstance(size, int) else size
    image = made_up_image(_setting(tower, "num_channels") or 3, height, width, generator)
    # Some image processors scale pixels to ±1 and others to about ±2. The model does not say which it has.
    return image * (1 + index % 2)


def _spectrogram(tower: PreTrainedModel, index: int, generator: torch.Generator) -> Tensor:
    bins, positions = _setting(tower, "num_mel_bins"), _setting(tower, "max_source_positions")
    if not (bins and positions):
        raise ValueError("its config does not describe a log-mel spectrogram of a fixed length")
    samples = 2 * positions * HOP  # the encoder takes two frames to a position
    spoken = int(samples * _SPOKEN_SHARES[index % len(_SPOKEN_SHARES)])
    return log_mel(nn.functional.pad(made_up_speech(spoken, generator) / 2, (0, samples - spoken)), bins)


def _waveform(tower: PreTrainedModel, index: int, generator: torch.Generator) -> Tensor:
    wave = made_up_speech(_WAVE_SECONDS * RATE, generator)
    # Some feature extractors leave a wave as it is, and others give it a variance of 1.
    return wave if index % 2 else wave / wave.std()


def _decoder_tokens(tower: PreTrainedModel, generator: torch.Generator) -> Tensor:
    config = tower.config.get_text_config(decoder=True)
    limits = [getattr(config, name, None) for name in ("max_target_positions", "max_position_embeddings")]
    # RoBERTa's first two positions are reserved.
    length = min(_DECODER_TOKENS, *(limit - 2 if limit else _DECODER_TOKENS for limit in limits))
    ids = draw_ids(config.vocab_size, length, generator)
    start = _setting(tower, "decoder_start_token_id")
    if isinstance(start, int) and 0 <= start < config.vocab_size:
        ids[:, 0] = start
    return ids
