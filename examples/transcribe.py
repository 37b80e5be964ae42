"""Transcribe a WAV file with a patched Whisper. It needs scipy."""

import argparse
import sys

import numpy as np
from scipy import io, signal
from transformers import pipeline

import torchapprox as ta

NAME = "openai/whisper-base"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="an uncompressed WAV file, of any length")
parser.add_argument("--language", help="such as en or de (default: detected)")
args = parser.parse_args()

try:
    rate, stored = io.wavfile.read(args.file)
except Exception as error:  # a damaged header can raise almost anything
    parser.error(f"cannot read {args.file} as an uncompressed WAV file: {error}")
if not stored.size:
    parser.error(f"{args.file} holds no sound")

recogniser = pipeline("automatic-speech-recognition", NAME, device="cpu")
ta.patch(recogniser.model)
print(f"{len(ta.report(recogniser.model).replaced)} layers replaced.", file=sys.stderr)

# Whisper takes one channel at its own rate, centred on zero and no larger than 1.
sound = stored.reshape(len(stored), -1).mean(1)
sound = signal.resample_poly(sound - sound.mean(), recogniser.feature_extractor.sampling_rate, rate)
sound = (sound / max(np.abs(sound).max(), 1e-9)).astype(np.float32)

# With timestamps, Whisper can go on past its window of 30 seconds.
result = recogniser(
    sound, return_timestamps=True, generate_kwargs={"language": args.language, "num_beams": 1}
)
print(result["text"].strip())
