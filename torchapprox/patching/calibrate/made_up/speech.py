"""Made-up speech: a buzz or a hiss, shaped by resonances that move from one syllable to the next."""

import torch
from torch import Tensor
from transformers.audio_utils import mel_filter_bank

RATE = 16_000  # samples a second
HOP = 160  # samples from one frame of a spectrogram to the next
_WINDOW = 400
_FRAMES_OF_A_SOUND = 8  # a vowel, a consonant or a pause
_RESONANCES = (250, 850), (850, 2300), (2300, 3200), (3200, 4500)  # their ranges, in hertz
_BANDWIDTH = 90  # hertz


def made_up_speech(samples: int, generator: torch.Generator) -> Tensor:
    """A float32 waveform with a peak of 1. It has one voice, and no words."""

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")

    def gliding(values: Tensor, steps: int) -> Tensor:
        return torch.nn.functional.interpolate(values[None, None], steps, mode="linear")[0, 0]

    length = max(samples, _WINDOW)
    frames = length // HOP + 1
    sounds = frames // _FRAMES_OF_A_SOUND + 2
    pitch = (90 + 130 * uniform()) * (0.85 + 0.3 * gliding(uniform(sounds // 3 + 2), length))
    buzz = (pitch.double().cumsum(0) / RATE).frac().float() - 0.5
    hiss = _spectrum(uniform(length) - 0.5)

    hertz = torch.linspace(0, RATE / 2, _WINDOW // 2 + 1, dtype=torch.float32, device="cpu")[:, None]
    vowels = torch.zeros(len(hertz), frames, dtype=torch.float32, device="cpu")
    for low, high in _RESONANCES:
        centre = gliding(low + (high - low) * uniform(sounds), frames)
        vowels += 1 / (1 + ((hertz - centre) / _BANDWIDTH) ** 2)
    consonants = ((hertz - gliding(1500 + 4000 * uniform(sounds), frames)) / 400).sigmoid()
    kind, loudness = uniform(sounds), 0.3 + 0.7 * uniform(sounds)
    voiced, unvoiced = (gliding(loudness * which, frames) ** 2 for which in (kind < 0.6, kind > 0.8))
    room = 10 ** (-4 + 2 * uniform())
    spectrum = _spectrum(buzz) * vowels * voiced + hiss * (0.1 * consonants * unvoiced + room)
    wave = torch.istft(spectrum, _WINDOW, HOP, window=_window(), length=length)
    return (wave / wave.abs().max())[:samples]


def log_mel(wave: Tensor, bins: int) -> Tensor:
    """The (bins, len(wave) // HOP) spectrogram, on the scale that Whisper and its kin read."""
    filters = mel_filter_bank(_WINDOW // 2 + 1, bins, 0, RATE / 2, RATE, norm="slaney", mel_scale="slaney")
    power = _spectrum(wave)[:, :-1].abs().square()
    levels = (torch.from_numpy(filters).T.float() @ power).clamp(min=1e-10).log10()
    return levels.clamp(min=levels.max() - 8) / 4 + 1


def _window() -> Tensor:
    return torch.hann_window(_WINDOW, dtype=torch.float32, device="cpu")


def _spectrum(wave: Tensor) -> Tensor:
    return torch.stft(wave, _WINDOW, HOP, window=_window(), return_complex=True)
