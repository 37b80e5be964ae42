"""Sound and image files as a model's input. scipy and pillow are optional, so they are imported on use."""

import importlib.util
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchapprox.bench.models import load_preprocessor
from torchapprox.text.errors import one_line

_WINDOW_SECONDS = 30
_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".bmp", ".gif", ".tif", ".tiff")


def read_sound(path: Path, rate: int) -> np.ndarray:
    """A WAV file's samples between -1 and 1, mixed to one channel and resampled to `rate` a second."""
    _require("scipy", "scipy", "sound files")
    from scipy import io, signal

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", io.wavfile.WavFileWarning)  # about metadata that it skips
            stored_rate, stored = io.wavfile.read(path)
    except Exception as error:  # a damaged header can raise almost anything
        raise ValueError(f"cannot read {path} as an uncompressed WAV file: {one_line(error)}") from error
    if not (stored.size and stored_rate and np.isfinite(stored).all()):
        raise ValueError(f"{path} holds no sound")
    samples = stored.reshape(len(stored), -1).mean(1)
    if stored.dtype.kind != "f":
        half_range = 2.0 ** (8 * stored.itemsize - 1)
        samples = samples / half_range - (stored.dtype.kind == "u")
    return signal.resample_poly(samples, rate, stored_rate).astype(np.float32)


def sound_features(model_name: str, paths: Sequence[Path], count: int | None = None) -> list[torch.Tensor]:
    """Whisper's input for the first `count` windows of 30 seconds. Silence fills each file's last window."""
    extractor = load_preprocessor(model_name, "AutoFeatureExtractor")
    rate = extractor.sampling_rate
    return [
        extractor(window, sampling_rate=rate, return_tensors="pt").input_features[0]
        for window in _sound_windows(paths, rate, extractor.n_samples, count)
    ]


def sound_samples(model_name: str, paths: Sequence[Path], count: int | None = None) -> list[torch.Tensor]:
    """The same for a model such as wav2vec2. Only a window too short for its convolutions is filled."""
    extractor = load_preprocessor(model_name, "AutoFeatureExtractor")
    rate = extractor.sampling_rate
    windows = _sound_windows(paths, rate, _WINDOW_SECONDS * rate, count)
    filled = [np.pad(window, (0, max(0, rate // 10 - len(window)))) for window in windows]
    return [extractor(each, sampling_rate=rate, return_tensors="pt").input_values[0] for each in filled]


def _sound_windows(paths: Sequence[Path], rate: int, step: int, count: int | None) -> list[np.ndarray]:
    windows: list[np.ndarray] = []
    for path in _files(paths, (".wav",)):
        if count is None or len(windows) < count:
            sound = read_sound(path, rate)
            windows += [sound[start : start + step] for start in range(0, len(sound), step)]
    return windows[:count]


def image_pixels(model_name: str, paths: Sequence[Path], count: int | None = None) -> list[torch.Tensor]:
    """The first `count` images, as the model's own image processor prepares them."""
    _require("PIL", "pillow", "images")
    processor = load_preprocessor(model_name, "AutoImageProcessor")
    return [
        processor(_read_image(path), return_tensors="pt").pixel_values[0]
        for path in _files(paths, _IMAGE_SUFFIXES)[:count]
    ]


def _read_image(path: Path) -> Any:
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as image:
            return ImageOps.exif_transpose(image).convert("RGB")
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read {path} as an image: {one_line(error)}") from error


def _files(paths: Sequence[Path], suffixes: Sequence[str]) -> list[Path]:
    """The given files, with each folder replaced by its visible files that have one of `suffixes`."""
    files = []
    for path in paths:
        if not path.exists():
            raise ValueError(f"there is no file or folder {path}")
        inside = sorted(each for each in path.glob("[!.]*") if each.suffix.lower() in suffixes)
        if path.is_dir() and not inside:
            raise ValueError(f"{path} holds no file that ends in {', '.join(suffixes)}")
        files += inside or [path]
    return files


def _require(module: str, package: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ValueError(f"{purpose} need {package}: pip install {package}")
