"""Models that are on no list: one made of torch's layers, a speech encoder and a convolutional network."""

import copy
import tempfile
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

import torchapprox as ta
from studies import setups, speech
from studies.jobs.contest import Errors, Job, Way, calls_of
from studies.jobs.supplies import Supplies
from torchapprox.bench.media import read_sound
from torchapprox.bench.models import load_preprocessor
from torchapprox.patching.swap.stacks import unstacking

_LENGTHS = 128, 30, 20, 10
_CLIP_SECONDS, _SIDE = 10, 224


def _job(
    supplies: Supplies,
    description: str,
    patched: Mapping[str, Callable[[], Tensor]],
    model: nn.Module | None,
    exact: Mapping[str, Callable[[], Tensor]],
    quality: Errors,
    peer: Way | None = None,
) -> Job:
    """Of the `exact` set-ups, the quickest takes part. `model` is the patched one, if it has blocks."""
    ours = [Way(name, torch.no_grad()(call), model and calls_of(model)) for name, call in patched.items()]
    calls = {f"float32, {name}": torch.no_grad()(call) for name, call in exact.items()}
    dense = Way(name := supplies.quickest(calls), calls[name])

    def errors(answers: Mapping[str, Tensor]) -> dict[str, Errors]:
        wanted = answers[dense.name]
        return {
            way.name: {
                "relative_error": float((answers[way.name] - wanted).norm() / wanted.norm()),
                **quality,
            }
            for way in ours
        }

    return Job(description, ours[0], ours[1:], dense, peer, errors)


def encoder(supplies: Supplies, padded: bool = False) -> Job:
    width, blocks = supplies.flags.encoder
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layer = nn.TransformerEncoderLayer(width, width // 64, 4 * width, batch_first=True)
        dense = nn.TransformerEncoder(layer, blocks).eval()
        tokens = torch.randn(len(_LENGTHS), _LENGTHS[0], width)
    mask = torch.arange(_LENGTHS[0]) >= torch.tensor(_LENGTHS)[:, None] if padded else None
    model, exact = ta.patch(copy.deepcopy(dense)), {"torch's fused layer": dense}
    if not padded and torch.backends.mkldnn.is_available():  # only the fused layer skips padding
        with unstacking(dense):
            exact["oneDNN"] = setups.on_onednn(dense, tokens.shape[:2].numel())
        for each in exact["oneDNN"].layers:
            each.activation_relu_or_gelu = 0  # or it would take the fused path
    calls = {name: partial(each, tokens, src_key_padding_mask=mask) for name, each in exact.items()}
    lengths = ", ".join(map(str, _LENGTHS)) if padded else f"{len(_LENGTHS)} × {_LENGTHS[0]}"
    description = f"nn.TransformerEncoder, {blocks} × {width}, random weights, {lengths} tokens"
    return _job(
        supplies,
        description,
        {"patched": partial(model, tokens, src_key_padding_mask=mask)},
        model,
        calls,
        {},
    )


def wav2vec2(supplies: Supplies) -> Job:
    name = supplies.flags.waveform_model
    dense = transformers.AutoModelForCTC.from_pretrained(name, dtype=torch.float32)
    processor, model = load_preprocessor(name, "AutoProcessor"), ta.patch(copy.deepcopy(dense))
    rate = processor.feature_extractor.sampling_rate
    with tempfile.TemporaryDirectory() as folder:
        sound = read_sound(speech.speak(" ".join(speech.SENTENCES), Path(folder, "speech.wav")), rate)
    clips = torch.from_numpy(sound).unfold(0, _CLIP_SECONDS * rate, _CLIP_SECONDS * rate)
    waves = [processor(each.numpy(), sampling_rate=rate, return_tensors="pt").input_values for each in clips]

    def logits(each: nn.Module, wave: Tensor = waves[0]) -> Tensor:
        return each(wave).logits

    with torch.no_grad():
        heard, wanted = (
            speech.words(" ".join(processor.decode(logits(each, wave)[0].argmax(-1)) for wave in waves))
            for each in (model, dense)
        )
    alike = 1 - speech.word_errors(heard, wanted) / max(len(wanted), 1)
    exact = {"MKL": partial(logits, dense)}
    if torch.backends.mkldnn.is_available():
        exact["oneDNN"] = partial(logits, setups.on_onednn(dense, 50 * _CLIP_SECONDS))
    description = f"{name}, {_CLIP_SECONDS} seconds of espeak-ng's speech; words from {len(waves)} such clips"
    quality = {"words_alike": alike, "words": len(wanted)}
    return _job(supplies, description, {"patched": partial(logits, model)}, model, exact, quality)


class _Logits(nn.Module):
    def __init__(self, classifier: nn.Module) -> None:
        super().__init__()
        self.classifier = classifier

    def forward(self, images: Tensor) -> Tensor:
        return self.classifier(images).logits


def _crops(folder: Path, count: int) -> Tensor:
    """Squares of random sizes and places from the folder's pictures, scaled as ImageNet's models expect."""
    import numpy as np
    from PIL import Image

    paths = [each for each in sorted(folder.iterdir()) if each.suffix.lower() in (".png", ".jpg", ".jpeg")]
    if not paths:
        raise ValueError(f"{folder} holds no PNG or JPEG picture")
    pictures, random, crops = (
        [Image.open(each).convert("RGB") for each in paths],
        np.random.default_rng(0),
        [],
    )
    for index in range(count):
        picture = pictures[index % len(pictures)]
        side = int(min(picture.size) * random.uniform(0.3, 1))
        left, top = (int(random.integers(size - side + 1)) for size in picture.size)
        crops.append(np.array(picture.crop((left, top, left + side, top + side)).resize((_SIDE, _SIDE))))
    mean, spread = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
    return ((torch.from_numpy(np.stack(crops)) / 255 - mean) / spread).movedim(-1, 1)


def resnet(supplies: Supplies) -> Job:
    flags = supplies.flags
    classifier = transformers.AutoModelForImageClassification.from_pretrained(flags.image_model)
    dense: Any = _Logits(classifier.float()).eval()
    model = ta.patch(copy.deepcopy(dense))
    turned, dense_turned = (
        copy.deepcopy(each).to(memory_format=torch.channels_last) for each in (model, dense)
    )
    quality, source = {}, "noise"
    if flags.images:
        crops, source = (
            _crops(flags.images, flags.crops),
            f"one of {flags.crops} crops of {flags.images.name}",
        )
        with torch.no_grad():
            ours, theirs = (
                torch.cat([*map(each, crops.split(8))]).argmax(1) for each in (turned, dense_turned)
            )
        quality = {"top_class": float((ours == theirs).float().mean())}
    else:
        crops = torch.randn(1, _SIDE, _SIDE, 3, generator=torch.Generator().manual_seed(0)).movedim(-1, 1)
    image, planes = crops[:1], crops[:1].contiguous()
    patched = {"patched, channels last": partial(turned, image), "patched": partial(model, planes)}
    exact = {"channels last": partial(dense_turned, image), "channels first": partial(dense, planes)}

    def frozen() -> Any:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            return torch.jit.optimize_for_inference(torch.jit.trace(dense_turned, image))

    found = supplies.peer("torchscript", {"frozen TorchScript": frozen}, lambda runtime: runtime(image))
    peer = Way(found[0], torch.no_grad()(partial(found[1], image))) if found else None
    description = f"{flags.image_model}, {_SIDE} × {_SIDE}, {source}"
    return _job(supplies, description, patched, None, exact, quality, peer)
