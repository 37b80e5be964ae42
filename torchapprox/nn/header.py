"""A layer's shape, settings and measured error. They are saved as JSON in a fixed-size buffer."""

import dataclasses
import json
import math
from typing import Any

import torch
from torch import Tensor

from torchapprox.nn.config import LayerConfig

FORMAT_VERSION = 4
HEADER_BYTES = 512
HELD_OUT, GAUSSIAN = "held-out rows", "gaussian rows"
# What an output head recomputes each row's largest logits from: nothing, the tied embedding's weight, or a
# second set of int8 codes.
HEADS = ("", TIED := "tied", SECOND_TERM := "second term")


@dataclasses.dataclass(frozen=True)
class Header:
    in_features: int
    out_features: int
    bias: bool
    config: LayerConfig  # with `k` resolved
    calibrated: bool = False
    bounded: bool = True  # whether the codes are small enough for 16-bit partial sums
    siblings: int = 1  # how many layers were fitted on this basis
    error: float = 0.0
    error_source: str = GAUSSIAN
    # The rest came with format 2. A pickle of format 1 has no such attributes, and reads these defaults.
    mixed: bool = False  # whether the rotation spans the whole row
    head: str = ""  # one of HEADS
    kernel: tuple[int, ...] = ()  # of a convolution, whose `in_features` are its taps times its channels

    @property
    def rank(self) -> int:
        return self.config.components(self.in_features, self.out_features if self.kernel else None)

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.out_features, self.in_features // math.prod(self.kernel), *self.kernel

    def to_dict(self) -> dict[str, Any]:
        """The header as JSON-ready values, in the oldest format that can describe this layer."""
        fields = dataclasses.asdict(self)
        if kernel := fields.pop("kernel"):
            return {"format_version": 4, **fields, "kernel": list(kernel)}
        if self.config.bits != 8:
            return {"format_version": 3, **fields}
        del fields["config"]["bits"]
        if self.mixed or self.head:
            return {"format_version": 2, **fields}
        del fields["mixed"], fields["head"]
        return {"format_version": 1, **fields}

    @classmethod
    def from_dict(cls, description: Any) -> "Header":
        if not isinstance(description, dict):
            raise ValueError(f"a layer's description must be a dict, not {type(description).__name__}")
        fields = dict(description)
        version = fields.pop("format_version", None)
        if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
            raise ValueError(
                f"the layer has format version {version!r}, and this torchapprox reads up to version "
                f"{FORMAT_VERSION}; a newer checkpoint needs a newer torchapprox"
            )
        try:
            fields.update(config=LayerConfig(**fields["config"]), kernel=tuple(fields.get("kernel", ())))
            header = cls(**fields)
        except (KeyError, TypeError, OverflowError) as error:
            raise ValueError(f"the layer's description is damaged: {error!r}") from error
        for field in dataclasses.fields(cls):
            value = getattr(header, field.name)
            kind, values = (int, value) if field.name == "kernel" else (field.type, [value])
            if not all(type(each) is kind and (kind is not int or 0 < each < 2**31) for each in values):
                raise ValueError(f"the layer's description is damaged: {field.name} is {value!r}")
        if header.head not in HEADS:
            raise ValueError(f"the layer's description is damaged: head is {header.head!r}")
        return header

    def to_tensor(self) -> Tensor:
        text = json.dumps(self.to_dict(), separators=(",", ":")).encode()
        return torch.tensor(list(text.ljust(HEADER_BYTES)), dtype=torch.uint8, device="cpu")

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> "Header":
        if tensor.dtype != torch.uint8 or tensor.shape != (HEADER_BYTES,):
            raise ValueError(
                f"header must be torch.uint8 ({HEADER_BYTES},), not {tensor.dtype} {tuple(tensor.shape)}"
            )
        try:
            description = json.loads(bytes(tensor.tolist()))
        except ValueError as error:
            raise ValueError(f"the layer's header is damaged: {error}") from error
        return cls.from_dict(description)
