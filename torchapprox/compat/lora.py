"""The names inside PEFT's LoRA layer that native blocks read. A trial checks what they are taken to mean."""

from typing import Any, NamedTuple

_LINEAR = "peft.tuners.lora.layer", "Linear"
# Keys in its `__dict__`.
ACTIVE, DISABLED, MERGED = "_active_adapter", "_disable_adapters", "merged_adapters"
SCALES, VARIANTS = "scaling", "lora_variant"
BASE = "base_layer"


class Parts(NamedTuple):
    """Its dicts of modules, by adapter."""

    down: str = "lora_A"
    up: str = "lora_B"
    dropout: str = "lora_dropout"


PARTS = Parts()


def is_lora_linear(module: Any) -> bool:
    """Without importing PEFT, which is optional."""
    return (type(module).__module__, type(module).__qualname__) == _LINEAR
