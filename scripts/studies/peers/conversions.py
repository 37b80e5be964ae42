"""Models converted for other runtimes, kept on disk so that a second run only measures."""

import hashlib
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import torch


@dataclass(frozen=True)
class Source:
    """An exact float32 model, and the folder for its conversions."""

    model: Any
    calibration: Sequence[torch.Tensor]  # batches (1, context) of real text, for the peers that need some
    cache: Path

    def converted(
        self, file: str, packages: list[str], write: Callable[[Path], object], *, calibrated: bool = True
    ) -> Path:
        """The path of a converted model. `write` is called to make it, unless an earlier run has.

        The cache is keyed by the weights, the versions of the converting `packages` and, if the conversion
        is `calibrated`, the calibration tokens.
        """
        calibration = self.calibration if calibrated else []
        digest = self._model_digest.copy()
        for ids in calibration:
            digest.update(ids.contiguous().numpy().data)
        shape = f" {tuple(calibration[0].shape)}" if calibration else ""
        versions = [metadata.version(name) for name in ("torch", "transformers", *packages)]
        key = hashlib.sha256(f"{digest.hexdigest()}{shape} {versions}".encode()).hexdigest()[:16]
        folder = self.cache / f"{Path(file).stem}-{key}"
        if not folder.exists():
            self.cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.cache) as scratch:
                unfinished = Path(scratch, "model")
                unfinished.mkdir()
                write(unfinished / file)
                unfinished.rename(folder)
        return folder / file

    @cached_property
    def _model_digest(self) -> Any:
        digest = hashlib.sha256(self.model.config.to_json_string().encode())
        for weight in self.model.parameters():
            digest.update(weight.detach().contiguous().numpy().data)
        return digest
