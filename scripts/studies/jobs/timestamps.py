"""Transcribing speech with a time for each word."""

import tempfile
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from transformers import pipeline

from studies import speech
from studies.jobs.contest import Errors, Job, Timed, Way, calls_of
from studies.jobs.supplies import Supplies, patched_folder
from studies.peers.on_ctranslate2 import FasterWhisper, ctranslate2_contenders
from torchapprox.bench.media import read_sound
from torchapprox.bench.models import load_model, load_preprocessor

Word = tuple[str, float, float | None]  # its text, start and end. The last may have no end

_TOLERANCE = 0.04 + 1e-6  # seconds. Times are multiples of 0.02, up to rounding


def agreement(heard: Sequence[Word], exact: Sequence[Word]) -> Errors:
    """The shares of `exact`'s words that were heard with both ends on time, and that were heard at all."""

    def close(one: float | None, other: float | None) -> bool:
        return one == other if one is None or other is None else abs(one - other) <= _TOLERANCE

    spellings = [[" ".join(speech.words(word[0])) for word in each] for each in (heard, exact)]
    runs = SequenceMatcher(None, spellings[0], spellings[1], autojunk=False).get_matching_blocks()
    pairs = [(heard[run.a + step], exact[run.b + step]) for run in runs for step in range(run.size)]
    on_time, total = sum(close(a[1], b[1]) and close(a[2], b[2]) for a, b in pairs), max(len(exact), 1)
    return {"words_on_time": on_time / total, "words_alike": len(pairs) / total, "words": len(heard)}


def word_timestamps(supplies: Supplies) -> Job:
    flags = supplies.flags
    checkpoint = supplies.checkpoint(flags.speech_model)
    model = load_model(patched_folder(checkpoint), dtype="auto")
    processor = load_preprocessor(checkpoint.name, "AutoProcessor")
    parts = {"tokenizer": processor.tokenizer, "feature_extractor": processor.feature_extractor}
    rate = processor.feature_extractor.sampling_rate
    with tempfile.TemporaryDirectory() as folder:
        spoken = speech.speak(" ".join(speech.SENTENCES[: flags.sentences]), Path(folder, "speech.wav"))
        sound = read_sound(spoken, rate)
    opening = sound[: 4 * rate]

    def by_pipeline(whisper: Any, timestamps: bool | str) -> Any:
        listen: Any = pipeline("automatic-speech-recognition", model=whisper, device="cpu", **parts)

        def transcribe(samples: np.ndarray) -> list[Word]:
            options = {"language": "en", "task": "transcribe", "num_beams": flags.beams}
            chunks = listen(samples, return_timestamps=timestamps, generate_kwargs=options)["chunks"]
            return [(chunk["text"], *chunk["timestamp"]) for chunk in chunks]

        transcribe(opening)  # in place of a whole round, which is long
        return partial(transcribe, sound)

    def on_peer(samples: np.ndarray, runtime: FasterWhisper) -> Timed:
        return Timed(*runtime.words(samples, flags.beams))

    settings = {
        f"faster-whisper on {each.label}": partial(each.build, checkpoint)
        for each in ctranslate2_contenders(FasterWhisper).values()
    }
    found = supplies.peer("faster-whisper", settings, partial(on_peer, opening))
    peer = Way(found[0], partial(on_peer, sound, found[1])) if found else None
    ours = Way("words", by_pipeline(model, "word"), calls_of(model))
    dense = Way("float32, words", by_pipeline(checkpoint.model, "word"))

    def errors(answers: Mapping[str, list[Word]]) -> dict[str, Errors]:
        return {way.name: agreement(answers[way.name], answers[dense.name]) for way in (ours, peer) if way}

    beams = f"{flags.beams} beam{'s' * (flags.beams > 1)}"
    description = f"{checkpoint.name}, {len(sound) / rate:.0f} seconds of espeak-ng's speech, {beams}"
    segments = Way("segments", by_pipeline(model, True), calls_of(model))
    return Job(description, segments, [ours], dense, peer, errors, warmup=0)
