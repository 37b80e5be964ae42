"""The structs that describe a transformer block's sublayers to csrc/kernels/transformer/sublayer.h.

This kernel has no plain-torch twin here: its reference is the model's own modules.
"""

import ctypes

from torchapprox.ops.linear.projection import Projection
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import Strided, Values, integers

NORMS = (None, "layer", "rms")
ATTENTION, FEED_FORWARD = range(2)


class Norm(ctypes.Structure):
    _fields_ = [*integers("kind", "type", "weight", "bias"), ("epsilon", ctypes.c_double)]


class Sublayer(ctypes.Structure):
    _fields_ = [
        *integers("kind", "width"),
        ("norm_before", Norm),
        ("norm_after", Norm),
        *integers("input_count"),
        ("inputs", Projection * 3),
        ("output", Projection),
        *integers("activation", "heads", "key_heads", "head_size"),
        ("scale", ctypes.c_double),
        ("query_norm", Norm),
        ("key_norm", Norm),
    ]

    def shapes(self) -> list[tuple[int, int]]:
        """The input and output width of each input layer, and then of the output layer."""
        layers = (each.layer for each in (*self.inputs[: self.input_count], self.output))
        return [(layer.in_features, layer.out_features) for layer in layers]

    def check_widths(self, width: int) -> None:
        """Raises `Unsupported` unless the layers fit each other and a residual stream of this width."""
        inner = self.output.layer.in_features
        layouts = [[inner], [inner, inner]]
        if self.kind == ATTENTION:
            keys = self.key_heads * self.head_size
            whole = self.heads * self.head_size == inner and keys > 0 and self.heads % self.key_heads == 0
            layouts = [[inner, keys, keys], [inner + 2 * keys]] if whole else []
        if self.shapes() not in (
            [*((width, each) for each in outputs), (inner, width)] for outputs in layouts
        ):
            raise Unsupported("its layers' widths do not fit together")


class Context(ctypes.Structure):
    _fields_ = [("cosines", Values), ("sines", Values), *integers("angle_stride"), ("mask", Strided)]


class Step(ctypes.Structure):
    _fields_ = [
        *integers("sublayer", "context", "phases", "keys", "diagonal"),
        ("key", Strided),
        ("value", Strided),
    ]


class Stream(ctypes.Structure):
    _fields_ = integers("values", "batch", "tokens", "queries")
