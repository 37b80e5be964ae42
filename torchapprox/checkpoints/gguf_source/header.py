"""A GGUF file's keys and tensors, with a record of the settings that nothing has read."""

import reprlib
from typing import Any, NoReturn

# Tensors that hold a setting: what each rotary frequency is divided by.
_SETTING_TENSORS = ("rope_freqs.weight", "rope_factors_short.weight", "rope_factors_long.weight")
# The parts for images and sound, which some files hold next to the language model.
_MEDIA_KEYS, _MEDIA_TENSORS = ("vision.", "audio.", "mm."), ("v.", "a.", "mm.")
# With these values, a setting does nothing.
_IDLE = {
    "attention.causal": (True,),
    "attention.clamp_kqv": (0,),
    "attention.max_alibi_bias": (0,),
    "attention.sliding_window": (0,),
    "expert_count": (0,),
    "expert_used_count": (0,),
    "expert_shared_count": (0,),
    "expert_group_count": (0, 1),
    "expert_group_used_count": (0, 1),
    "expert_weights_scale": (0, 1),
    "nextn_predict_layers": (0,),
    "pooling_type": (0,),
    "ssm.dt_b_c_rms": (False,),
}
_REQUIRED: Any = object()


class Header:
    """A setting is a key that starts with the architecture's name, and is asked for without that start."""

    def __init__(self, source: str) -> None:
        import gguf

        reader = gguf.GGUFReader(source)
        self._fields = reader.fields
        self.architecture: str = self.value("general.architecture")
        if self.architecture is None:
            raise ValueError("it lacks the key general.architecture")
        start = f"{self.architecture}."
        self._settings = {
            key.removeprefix(start): self.value(key)
            for key in self._fields
            if key.startswith(start) and not key.removeprefix(start).startswith(_MEDIA_KEYS)
        }
        self.has_media = any(tensor.name.startswith(_MEDIA_TENSORS) for tensor in reader.tensors)
        self.tensors: dict[str, Any] = {}
        for tensor in reader.tensors:
            if tensor.name in _SETTING_TENSORS:
                self._settings[tensor.name] = gguf.dequantize(tensor.data, tensor.tensor_type).tolist()
            elif not tensor.name.startswith(_MEDIA_TENSORS):
                self.tensors[tensor.name] = tensor
        self._unread = set(self._settings)

    def value(self, key: str, default: Any = None) -> Any:
        """Any key's value, by its full name."""
        return self._fields[key].contents() if key in self._fields else default

    def has_key(self, key: str) -> bool:
        return key in self._fields

    def has_tensor(self, *endings: str) -> bool:
        return any(name.endswith(endings) for name in self.tensors)

    def rows(self, tensor: str) -> int:
        if tensor not in self.tensors:
            raise ValueError(f"it lacks the tensor {tensor}")
        return int(self.tensors[tensor].shape[-1])

    def take_any(self, setting: str, default: Any = _REQUIRED) -> Any:
        """A setting that the caller applies, which may be a list."""
        self._unread.discard(setting)
        if default is _REQUIRED and setting not in self._settings:
            raise ValueError(f"it lacks the key {self.architecture}.{setting}")
        return self._settings.get(setting, default)

    def take(self, setting: str, default: Any = _REQUIRED) -> Any:
        """A setting that the caller applies to all layers alike."""
        value = self.take_any(setting, default)
        return self.refuse(setting) if isinstance(value, list) else value

    def take_per_layer(self, setting: str, default: Any = _REQUIRED) -> list[Any]:
        value, layers = self.take_any(setting, default), self.take("block_count")
        if not isinstance(value, list):
            return [value] * layers
        return value if len(value) == layers else self.refuse(setting)

    def expect(self, setting: str, *allowed: Any) -> None:
        """Refuses the file unless the setting is absent or says what the model does anyway."""
        if self.take(setting, allowed[0]) not in allowed:
            self.refuse(setting)

    def ignore(self, *settings: str) -> None:
        """For settings that change no output."""
        self._unread.difference_update(settings)

    def refuse(self, *settings: str) -> NoReturn:
        named = (
            f"the tensor {setting}"
            if setting in _SETTING_TENSORS
            else f"{self.architecture}.{setting} = {reprlib.repr(self._settings.get(setting))}"
            for setting in settings
        )
        raise ValueError(f"the converted model would lose {', '.join(named)}")

    def refuse_unread(self) -> None:
        if unread := [name for name in self._unread if self._settings[name] not in _IDLE.get(name, ())]:
            self.refuse(*sorted(unread))
