"""Layers of a dynamic cache that own their memory.

transformers' layers copy all their keys and values for every new token, and for every reordering of beams.
These have a buffer and a length instead: a step writes past the end, and a crop moves the end. `keys` and
`values` are made when they are read, as views, and a row that such a view has shown is never written again.
Assigning either gives the buffer up, so every method of the stock layer works as it is.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

from torchapprox.blocks.run.buffers import Buffer, Form
from torchapprox.ops.runtime.snapshot import Unsupported, needs_gradient
from torchapprox.ops.runtime.values import TYPES, is_plain

_NAMES = ("keys", "values")
_CPU = torch.device("cpu")


class OwningLayer(DynamicLayer):
    """While the layer has a buffer, its rows are those from `start` to `end`."""

    stock_class: Any = DynamicLayer
    rounds = False
    buffer: Buffer | None = None
    start = end = 0

    def __getattr__(self, name: str) -> Any:
        if name not in _NAMES or self.buffer is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        rows = self.buffer.read(_NAMES.index(name), self.start, self.end)
        return rows if self.rounds else vars(self).setdefault(name, rows)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NAMES and self.buffer is not None:
            vars(self).update(keys=self.keys, values=self.values, buffer=None)
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A copy or a pickle is a stock layer, with no claim to the buffer."""
        return object.__new__, (self.stock_class,), self._stock_state(self.keys, self.values)

    def _stock_state(self, keys: Any, values: Any) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name not in ("buffer", "start", "end")}
        return own | {"keys": keys, "values": values}

    def hold(self, buffer: Buffer, start: int, end: int, **others: Any) -> None:
        """Changes the layer in one step, which a signal cannot split."""
        own = vars(self)
        if "keys" in own or "values" in own:
            own = {name: value for name, value in own.items() if name not in _NAMES}
        own.update(others, buffer=buffer, start=start, end=end)
        object.__setattr__(self, "__dict__", own)

    def get_seq_length(self) -> int:
        if self.is_sliding or self.buffer is None:
            return self.stock_class.get_seq_length(self)
        return self.end - self.start

    def crop(self, tokens_to_remove: int) -> None:
        if (buffer := self.buffer) is None:
            return self.stock_class.crop(self, tokens_to_remove)
        # The stock method's rules and errors apply to a stand-in, whose view then tells what is left.
        rows, stand_in = buffer.parts[0][:, :, self.start : self.end], object.__new__(self.stock_class)
        vars(stand_in).update(self._stock_state(rows, rows))
        stand_in.crop(tokens_to_remove)
        left, _ = vars(stand_in).pop("keys"), vars(stand_in).pop("values")
        start = left.storage_offset() // left.stride(2)
        buffer.forget_from(start + left.shape[2])
        return self.hold(buffer, start, start + left.shape[2], **vars(stand_in))

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self.batch_select_indices(beam_idx.cpu() if self.buffer else beam_idx)

    def batch_repeat_interleave(self, repeats: int) -> None:
        if self.buffer is None:
            return self.stock_class.batch_repeat_interleave(self, repeats)
        return self.batch_select_indices(
            torch.arange(self.buffer.form[0], device=_CPU).repeat_interleave(repeats)
        )

    def batch_select_indices(self, indices: Any) -> None:
        if (buffer := self.buffer) is None:
            return self.stock_class.batch_select_indices(self, indices)
        sources, start, end = torch.arange(buffer.form[0], device=_CPU)[indices], self.start, self.end
        if buffer.shown or len(sources) != buffer.form[0]:
            return self.hold(buffer.moved(start, end, buffer.capacity - start, sources), 0, end - start)
        return buffer.reorder(sources.numpy(), start, end)


class OwningSlidingLayer(OwningLayer, DynamicSlidingWindowLayer):
    stock_class = DynamicSlidingWindowLayer


class RoundedLayer(OwningLayer):
    """Its buffer has 8 bits. `keys` and `values` are copies of what that stands for."""

    rounds = True

    def __reduce_ex__(self, protocol: Any) -> Any:
        state, rows = dict(vars(self)), self.end - self.start
        if self.buffer is not None:
            state.update(buffer=self.buffer.moved(self.start, self.end, max(rows, 1)), start=0, end=rows)
        return object.__new__, (type(self),), state

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        """For a block that runs on its modules. A gradient passes the rounding of these tokens unchanged."""
        given = key_states, value_states
        if not all(is_plain(each) and each.dtype in TYPES and each.shape == given[0].shape for each in given):
            raise ValueError(
                "an 8-bit cache takes keys and values of one shape, on the CPU, in 16 or 32 bits"
            )
        sequences, heads, tokens, size = key_states.shape
        try:
            extension = Extension(self, (sequences, heads, size, value_states.dtype), tokens)
        except Unsupported as refusal:
            raise ValueError(f"the 8-bit cache cannot take these keys: {refusal}") from None
        buffer, end = extension.buffer, extension.end
        buffer.write(end - tokens, *given)
        extension.commit()
        found = [buffer.read(part, end - extension.keys, end) for part in range(2)]
        return tuple(
            rows + pad(new - new.detach(), (0, 0, rows.shape[2] - tokens, 0)) if new.requires_grad else rows
            for rows, new in zip(found, given, strict=True)
        )


class RoundedSlidingLayer(RoundedLayer, DynamicSlidingWindowLayer):
    stock_class = DynamicSlidingWindowLayer


# The class that a layer of each class has once native code has written to it.
OWNING: dict[type, Any] = {DynamicLayer: OwningLayer, DynamicSlidingWindowLayer: OwningSlidingLayer}
OWNING |= {kind: kind for kind in (*OWNING.values(), RoundedLayer, RoundedSlidingLayer)}


class Extension:
    """Room for so many more tokens in a dynamic layer, which stays as it is until `commit`.

    Raises `Unsupported`. With `skips`, some new rows may stay unwritten. A layer's first tokens get spare
    rows only with `continues`, since a prompt may never be continued.
    """

    def __init__(
        self, layer: Any, form: Form, tokens: int, skips: bool = False, continues: bool = False
    ) -> None:
        self._layer, self._tokens = layer, tokens
        own = vars(layer)
        if torch.is_grad_enabled() and any(getattr(own.get(name), "requires_grad", False) for name in _NAMES):
            raise needs_gradient()
        buffer = own.get("buffer")
        if buffer is None:
            buffer, start, end = _first_buffer(layer, form, tokens, skips, continues)
        else:
            start, end = layer.start, layer.end
            if buffer.form != form:
                raise Unsupported("the cache holds tensors of another shape or dtype")
            if buffer.shown > end or end + tokens > buffer.capacity:
                buffer, start, end = (
                    buffer.moved(start, end, _with_spare(end - start + tokens)),
                    0,
                    end - start,
                )
        first, self.dropped = start, 0  # as in `Sight`
        if layer.is_sliding:
            first = max(start, end - layer.sliding_window + 1)
            self.dropped = layer.cumulative_length - (end - first)
            if self.dropped != max(layer.cumulative_length - layer.sliding_window + 1, 0):
                raise Unsupported("a layer of the cache has lost rows of its window")
        self.buffer, self._start, self.end = buffer, start, end + tokens
        self.keys, self.room = end - first + tokens, buffer.room(first, end)

    def commit(self) -> None:
        layer, start, end = self._layer, self._start, self.end
        if type(layer) is not (kind := OWNING[type(layer)]):
            layer.__class__ = kind
        if not layer.is_sliding:
            return layer.hold(self.buffer, start, end, is_initialized=True, device=_CPU)
        if not layer.record_past:
            start = max(start, end - layer.sliding_window + 1)
        total = layer.cumulative_length + self._tokens
        return layer.hold(self.buffer, start, end, is_initialized=True, device=_CPU, cumulative_length=total)


def _first_buffer(
    layer: Any, form: Form, tokens: int, skips: bool, continues: bool
) -> tuple[Buffer, int, int]:
    """A buffer that starts with the layer's own tensors, if it has any."""
    keys, values, rounds = layer.keys, layer.values, isinstance(layer, RoundedLayer)
    if not (layer.is_initialized and keys.numel()):
        return (
            Buffer(form, rounds, _with_spare(tokens) if continues else tokens, 0 if skips else tokens),
            0,
            0,
        )
    (sequences, heads, size, dtype), past = form, keys.shape[-2]
    if not (
        keys.shape == values.shape == (sequences, heads, past, size) and keys.dtype is values.dtype is dtype
    ):
        raise Unsupported("the cache holds tensors of another shape or dtype")
    if not (is_plain(keys) and is_plain(values)):
        raise Unsupported("the cache does not hold plain tensors")
    buffer = Buffer(form, rounds, _with_spare(past + tokens), past)
    buffer.write(0, keys, values)
    return buffer, 0, past


def _with_spare(rows: int) -> int:
    return rows + rows // 4
