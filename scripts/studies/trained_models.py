"""The default patch on trained models of several families: layers replaced, error and speed-up."""

import csv
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn

from studies.peers.turns import typical_seconds
from studies.speech import WHISPER
from torchapprox.bench.media import image_pixels, sound_features
from torchapprox.bench.models import GPT2, load_tokenizer, shallow_copy
from torchapprox.bench.timing import seconds_of, take_turns, using_threads
from torchapprox.patching import patch
from torchapprox.patching.calibrate.batches import run
from torchapprox.reporting import report
from torchapprox.reporting.measuring import compare
from torchapprox.text import file_text, read_tokens

HEADER = ("Model", "Replaced", "Patching, s", "Error", "Timed input", "Stock, ms", "Patched, ms", "Speed-up")

_WINDOWS = 2
_CONTEXT = 512
_TARGET_LENGTH = 128
_SENTENCES_IN_A_BATCH = 32
_QUERY_LENGTH = 11

_MODERNBERT = "answerdotai/ModernBERT-base"
_MPNET = "sentence-transformers/all-mpnet-base-v2"


@dataclass(frozen=True)
class Inputs:
    """The files that the models read."""

    text: Path | None = None
    sst2: Path | None = None  # tab-separated, a sentence and its label (0 or 1) in each row
    images: Path | None = None  # a folder
    speech: Path | None = None  # a WAV file


@dataclass(frozen=True)
class Case:
    """An exact model, and batches to score it on. The first batch is also the timed one."""

    name: str
    model: nn.Module
    batches: list[Any]
    timed_input: str
    output: str = "last hidden state"
    labels: torch.Tensor | None = None


def _load(auto_class: str, name: str, **options: Any) -> Any:
    loader = getattr(transformers, auto_class)
    return loader.from_pretrained(name, dtype=torch.float32, use_safetensors=True, **options)


def _windows(name: str, text: Path, length: int) -> list[torch.Tensor]:
    """Windows of `length` tokens, each between the model's own special tokens."""
    tokenizer = load_tokenizer(name)
    tokens = read_tokens(file_text(text), tokenizer, _WINDOWS * length)
    passages = [tokenizer.decode(window, skip_special_tokens=True) for window in tokens.split(length)]
    return [
        tokenizer(each, truncation=True, max_length=length, return_tensors="pt").input_ids
        for each in passages
    ]


def _text_model(auto_class: str, name: str, text: Path, length: int = _CONTEXT, **options: Any) -> Case:
    batches = _windows(name, text, length)
    return Case(name, _load(auto_class, name, **options), batches, f"{batches[0].numel()} tokens")


def _sequence_to_sequence(name: str, text: Path) -> Case:
    """An encoder-decoder. Its decoder is teacher-forced on the start of the passage that the encoder read."""
    model = _load("AutoModelForSeq2SeqLM", name)
    batches = [
        {
            "input_ids": ids,
            "decoder_input_ids": model.prepare_decoder_input_ids_from_labels(ids[:, :_TARGET_LENGTH]),
        }
        for ids in _windows(name, text, _CONTEXT)
    ]
    return Case(name, model, batches, f"{batches[0]['input_ids'].numel()} + {_TARGET_LENGTH} tokens")


def _labelled_sentences(path: Path) -> list[tuple[str, int]]:
    """Longest first, so that batches hold little padding."""
    with path.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.reader(file, delimiter="\t", quoting=csv.QUOTE_NONE) if len(row) == 2]
    pairs = [
        (row[1 - index], int(row[index])) for row in rows for index in (0, 1) if row[index] in ("0", "1")
    ]
    if not pairs:
        raise ValueError(f"{path} has no rows of a sentence and a label of 0 or 1, separated by a tab")
    return sorted(pairs, key=lambda pair: -len(pair[0]))


def _classifier(path: Path) -> Case:
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    tokenizer = load_tokenizer(name)
    sentences, labels = zip(*_labelled_sentences(path), strict=True)
    batches = [
        tokenizer(list(sentences[start : start + _SENTENCES_IN_A_BATCH]), padding=True, return_tensors="pt")
        for start in range(0, len(sentences), _SENTENCES_IN_A_BATCH)
    ]
    model = _load("AutoModelForSequenceClassification", name)
    return Case(name, model, batches, f"{len(batches[0].input_ids)} sentences", labels=torch.tensor(labels))


def _sentence_encoder(name: str, path: Path) -> Case:
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(name, device="cpu").eval()
    sentences = [sentence for sentence, _ in _labelled_sentences(path)[:_SENTENCES_IN_A_BATCH]]
    return Case(name, model, [model.preprocess(sentences)], f"{len(sentences)} sentences", "embeddings")


def _vision_transformer(name: str, folder: Path, **options: Any) -> Case:
    pixels = torch.stack(image_pixels(name, [folder]))
    return Case(name, _load("AutoModel", name, **options), [pixels], f"{len(pixels)} images")


def _speech_recogniser(path: Path) -> Case:
    """Whisper. Its decoder is teacher-forced on the exact model's own transcription."""
    features = torch.stack(sound_features(WHISPER, [path], 1))
    model = _load("AutoModelForSpeechSeq2Seq", WHISPER)
    tokens = model.generate(
        features, language="en", max_new_tokens=_TARGET_LENGTH, return_dict_in_generate=True
    )
    batch = {"input_features": features, "decoder_input_ids": tokens.sequences}
    return Case(WHISPER, model, [batch], f"30 s window, {tokens.sequences.numel()} tokens")


# Each model, the field of `Inputs` that it needs, and how to set it up.
CASES: dict[str, tuple[str, Callable[[Path], Case]]] = {
    "gpt2": ("text", partial(_text_model, "AutoModelForCausalLM", GPT2)),
    "roberta": (
        "text",
        partial(_text_model, "AutoModel", "FacebookAI/roberta-base", add_pooling_layer=False),
    ),
    "modernbert": ("text", partial(_text_model, "AutoModel", _MODERNBERT)),
    "modernbert-query": ("text", partial(_text_model, "AutoModel", _MODERNBERT, length=_QUERY_LENGTH)),
    "sst2": ("sst2", _classifier),
    "flan-t5-small": ("text", partial(_sequence_to_sequence, "google/flan-t5-small")),
    "flan-t5": ("text", partial(_sequence_to_sequence, "google/flan-t5-base")),
    "bart": ("text", partial(_sequence_to_sequence, "facebook/bart-large-cnn")),
    "minilm": ("sst2", partial(_sentence_encoder, "sentence-transformers/all-MiniLM-L6-v2")),
    "mpnet": ("sst2", partial(_sentence_encoder, _MPNET)),
    "mpnet-query": ("text", partial(_text_model, "AutoModel", _MPNET, length=_QUERY_LENGTH)),
    "vit": ("images", partial(_vision_transformer, "google/vit-base-patch16-224", add_pooling_layer=False)),
    "dinov2": ("images", partial(_vision_transformer, "facebook/dinov2-small")),
    "whisper": ("speech", _speech_recogniser),
}


def table_rows(names: list[str], inputs: Inputs, rounds: int, threads: int) -> Iterator[tuple[str, ...]]:
    """A row under `HEADER` for each of `CASES` in `names`."""
    for name in names:
        needs, build = CASES[name]
        yield measure_case(build(getattr(inputs, needs)), rounds, threads)


@torch.no_grad()
def measure_case(case: Case, rounds: int, threads: int) -> tuple[str, ...]:
    """Patch a copy of the model with no data, and measure it. `threads` applies only to the timed passes."""
    patched = shallow_copy(case.model)
    start = time.perf_counter()
    layers = report(patch(patched))
    patching_seconds = time.perf_counter() - start
    error = _error(case, patched)
    with using_threads(threads):
        models = {"stock": case.model, "patched": patched}
        passes = {
            name: partial(seconds_of, partial(run, model, case.batches[0])) for name, model in models.items()
        }
        turns = {name: partial(typical_seconds, timed) for name, timed in passes.items()}
        stock, ours = take_turns(turns, rounds, warmup=0).values()  # scoring has warmed both
    replaced = f"{len(layers.replaced)} of {len(layers.layers)}"
    speed_up = f"{stock.median / ours.median:.2f}×"
    return (
        case.name,
        replaced,
        f"{patching_seconds:.0f}",
        error,
        case.timed_input,
        str(stock),
        str(ours),
        speed_up,
    )


def _error(case: Case, patched: nn.Module) -> str:
    if case.labels is not None:
        ours, exact = (
            torch.cat([run(model, batch).logits.argmax(-1) for batch in case.batches])
            .eq(case.labels)
            .double()
            .mean()
            for model in (patched, case.model)
        )
        return f"accuracy {ours:.2%}, exact {exact:.2%}"
    found = compare(patched, case.batches, case.model)
    return f"{case.output} {found.errors[''].value:.2%}" if found.kl is None else f"KL {found.kl:.2g}"
