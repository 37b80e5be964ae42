"""A whole model's error: how much each remedy in the fitting lowers it, and how well budgets are kept."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import transformers

from studies.peak_memory import PeakMemory
from studies.stand_ins import random_model
from torchapprox import ApproxConfig, patch, report
from torchapprox.bench import models
from torchapprox.bench.scoring import prefill
from torchapprox.bench.timing import time_with_progress
from torchapprox.patching.calibrate.batches import run
from torchapprox.reporting.measuring import compare
from torchapprox.text import Text, file_text, read_passages, read_windows

LANGUAGE_MODELS = ("EleutherAI/gpt-neo-125m", "HuggingFaceTB/SmolLM2-135M-Instruct", models.GPT2)
MINILM, VIT = "sentence-transformers/all-MiniLM-L6-v2", "google/vit-base-patch16-224"
_CONTEXT = 512
_CROPS = 48

# For each remedy: a constant of the package, and a value of it that switches the remedy off.
_SWITCHES = {
    "a rotation across the whole row": ("torchapprox.ops.linear.layout.MOST_GROUPS", 1),
    "the head's 64 largest logits exact": ("torchapprox.nn.head._SMALLEST_VOCABULARY", math.inf),
    "rounding with feedback": ("torchapprox.nn.fitting.factors._FEWEST_FOR_FEEDBACK", math.inf),
}


class Scorer:
    """A model's KL from the exact one over the full vocabulary. The exact logits are computed once."""

    @torch.no_grad()
    def __init__(self, name: str, exact: Any, text: Text, windows: int) -> None:
        context = min(_CONTEXT, exact.config.max_position_embeddings)
        self.windows = [
            each[None] for each in read_windows(text, models.load_tokenizer(name), context, windows)
        ]
        self._exact = [exact(each).logits[0].log_softmax(-1) for each in self.windows]

    @torch.no_grad()
    def kl(self, model: Any) -> float:
        total = 0.0
        for window, exact in zip(self.windows, self._exact, strict=True):
            for ours, theirs in zip(model(window).logits[0].split(16), exact.split(16), strict=True):
                total += float((theirs - ours.float().log_softmax(-1)).mul_(theirs.exp()).sum())
        return total / sum(each.numel() for each in self.windows)


def remedies(name: str, text: Text, calibration: Path | None, windows: int, seeds: int) -> dict[str, float]:
    """For each remedy, the mean KL over the seeds."""
    exact = models.load_model(name)
    scorer = Scorer(name, exact, text, windows)

    def kl(batches: Any = None, **settings: Any) -> float:
        configs = (ApproxConfig(seed=seed, **settings) for seed in range(seeds))
        return sum(scorer.kl(patch(models.shallow_copy(exact), each, batches)) for each in configs) / seeds

    found = {}
    for count, label in enumerate(
        ["Balance, 16 directions, Hadamard blocks", *(f"+ {each}" for each in _SWITCHES)]
    ):
        with ExitStack() as stack:
            for target, value in list(_SWITCHES.values())[count:]:
                stack.enter_context(mock.patch(target, value))
            found[label + " (the default)" * (count == len(_SWITCHES))] = kl()
    found["The default, with 64 directions"] = kl(k=64)
    if calibration:
        given = read_windows(
            file_text(calibration), models.load_tokenizer(name), scorer.windows[0].numel(), 4
        )
        found["The default, calibrated on real text"] = kl([each[None] for each in given])
    return found


def _patched(exact: Any, config: ApproxConfig, calibration: Any = None) -> tuple[Any, list[object]]:
    start = time.perf_counter()
    model = patch(models.shallow_copy(exact), config, calibration)
    seconds, layers = time.perf_counter() - start, report(model)
    return model, [f"{seconds:.0f}", f"{len(layers.replaced)} of {len(layers.layers)}"]


def _with_speed(
    rows: Mapping[str, list[object]], calls: Mapping[str, Any], rounds: int
) -> Iterator[list[object]]:
    with torch.no_grad():
        times = time_with_progress(calls, 1, rounds)
    for label, row in rows.items():
        yield [label, *row, f"{times['exact'].median / times[label].median:.2f}×"]


def kl_budgets(
    name: str, texts: Sequence[Text], limits: Sequence[float], windows: int, rounds: int
) -> Iterator[list[object]]:
    """Rows: the patch, its seconds, layers replaced, each text's KL, and the speed-up on two windows."""
    exact = models.load_model(name)
    scorers = [Scorer(name, exact, text, windows) for text in texts]
    ids = torch.cat(scorers[0].windows[:2], 1)[:, : exact.config.max_position_embeddings]
    rows, calls = {}, {"exact": partial(prefill, exact, ids)}
    for limit in (None, *limits):
        label = f"max_kl={limit:g}" if limit else "default"
        model, cells = _patched(exact, ApproxConfig(max_kl=limit))
        rows[label] = [*cells, *(f"{scorer.kl(model):.5f}" for scorer in scorers)]
        calls[label] = partial(prefill, model, ids)
    return _with_speed(rows, calls, rounds)


def _passages(text: Path) -> list[torch.Tensor]:
    return [each[None] for each in read_passages(file_text(text), models.load_tokenizer(MINILM), 128, 48)]


def _crops(paths: Sequence[Path], count: int) -> list[torch.Tensor]:
    """Seeded square crops of the images, each at least half as wide as its image's shorter side."""
    from PIL import Image

    processor, generator = (
        transformers.ViTImageProcessorPil.from_pretrained(VIT),
        torch.Generator().manual_seed(0),
    )
    crops = []
    for index in range(count):
        image = Image.open(paths[index % len(paths)]).convert("RGB")
        size, left, top = torch.rand(3, generator=generator).tolist()
        side = min(image.size) * (1 + size) / 2
        left, top = left * (image.width - side), top * (image.height - side)
        crops.append(
            processor(image.crop((left, top, left + side, top + side)), return_tensors="pt").pixel_values
        )
    return crops


def encoder_case(calibration: Path, text: Path) -> tuple[Any, list[torch.Tensor], list[torch.Tensor]]:
    """MiniLM, its calibration batches, and fresh batches to measure on."""
    return models.load_model(MINILM), _passages(calibration), _passages(text)


def vision_case(folder: Path, unseen: bool) -> tuple[Any, list[torch.Tensor], list[torch.Tensor]]:
    """ViT, its calibration batches, and fresh batches to measure on.

    The fresh ones are other crops of the same photographs or, if `unseen`, of one that was not calibrated on.
    """
    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in (".png", ".jpg", ".jpeg"))
    if len(paths) < 2:
        raise ValueError(f"{folder} needs two PNG or JPEG images or more")
    model = transformers.ViTModel.from_pretrained(VIT, add_pooling_layer=False)
    if unseen:
        return model, _crops(paths[1:], _CROPS), _crops(paths[:1], 8)
    crops = _crops(paths, _CROPS + _CROPS // 2)
    return model, crops[:_CROPS], crops[_CROPS:]


def error_budgets(
    exact: Any,
    calibration: list[torch.Tensor],
    fresh: list[torch.Tensor],
    limits: Sequence[float],
    rounds: int,
) -> Iterator[list[object]]:
    """As `kl_budgets`, with the error on the fresh inputs, of which the first eight are timed."""
    timed = torch.cat(fresh[:8])
    rows, calls = {}, {"exact": partial(run, exact, timed)}
    for limit in (None, *limits):
        label = f"max_error={limit:g}" if limit else "default"
        model, cells = _patched(exact, ApproxConfig(max_error=limit), calibration if limit else None)
        rows[label] = [*cells, f"{compare(model, fresh, exact).errors[''].value:.2%}"]
        calls[label] = partial(run, model, timed)
    return _with_speed(rows, calls, rounds)


def budget_memory(name: str, blocks: int, limit: float) -> str:
    """The process's peak memory while a random model of that shape is patched to a KL budget."""
    model = random_model(name, blocks)
    size = sum(each.nbytes for each in model.parameters())
    with PeakMemory() as memory:
        layers = report(patch(model, ApproxConfig(max_kl=limit), progress=True))
    return (
        f"{name}, {model.config.num_hidden_layers} blocks, max_kl={limit:g}, "
        f"{len(layers.replaced)} layers replaced: "
        f"{size / 1e9:.2f} GB in float32, {memory.start / 1e9:.2f} GB resident before, "
        f"{memory.peak / 1e9:.2f} GB at the peak ({memory.peak / size:.2f}×)"
    )
