"""The structs that describe a transformer block's sublayers to csrc/kernels/transformer/sublayer.h.

This kernel has no plain-torch twin here: its reference is the model's own modules.
"""

import ctypes

from torchapprox.ops.linear.projection import Projection
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import Strided, Values, integers

NORMS = (None, "layer", "rms", "rms_plus_one", "scale_only")
ATTENTION, FEED_FORWARD, CROSS_ATTENTION = range(3)


class Norm(ctypes.Structure):
    _fields_ = [*integers("kind", "type", "weight", "bias"), ("epsilon", ctypes.c_double)]


class Sublayer(ctypes.Structure):
    _fields_ = [
        *integers("kind", "width"),
        ("norm_before", Norm),
        ("norm_branch", Norm),
        ("norm_after", Norm),
        ("branch_scale", ctypes.c_double),
        *integers("input_count"),
        ("inputs", Projection * 3),
        ("output", Projection),
        *integers("activation", "heads", "key_heads", "head_size", "interleaved", "rotates"),
        ("scale", ctypes.c_double),
        ("soft_cap", ctypes.c_double),
        ("query_norm", Norm),
        ("key_norm", Norm),
        *integers("norms_span_heads"),
    ]

    def shapes(self) -> list[tuple[int, int]]:
        """The input and output width of each input layer, and then of the output layer."""
        layers = (each.layer for each in (*self.inputs[: self.input_count], self.output))
        return [(layer.in_features, layer.out_features) for layer in layers]

    def check_widths(self, width: int) -> None:
        """Raises `Unsupported` unless the layers fit each other and a residual stream of this width."""
        inner = self.output.layer.in_features
        layouts = [[inner], [inner, inner], [2 * inner]]
        if self.kind != FEED_FORWARD:
            keys = self.key_heads * self.head_size
            whole = self.heads * self.head_size == inner and keys > 0 and self.heads % self.key_heads == 0
            whole = whole and not (self.interleaved and keys != inner)
            layouts = [[inner, keys, keys], [inner + 2 * keys]] if whole else []
        if self.shapes() not in (
            [*((width, each) for each in outputs), (inner, width)] for outputs in layouts
        ):
            raise Unsupported("its layers' widths do not fit together")

    def split_for_cross_attention(self) -> tuple["Sublayer", "Sublayer"]:
        """From checked attention with three inputs: the part that reads the stream, and the part that reads
        the encoder's states and makes only keys and values."""
        queries = Sublayer.from_buffer_copy(self)
        queries.kind, queries.input_count = CROSS_ATTENTION, 1
        keys = Sublayer(
            ATTENTION, self.width, input_count=2, key_heads=self.key_heads, head_size=self.head_size
        )
        keys.inputs[:2] = self.inputs[1:]
        keys.inputs[0].shares_input = False
        return queries, keys


class Context(ctypes.Structure):
    _fields_ = [
        ("cosines", Values),
        ("sines", Values),
        *integers("angle_size", "angle_stride"),
        ("mask", Strided),
    ]


class Pages(ctypes.Structure):
    _fields_ = integers("requests", "keys", "values")


class Step(ctypes.Structure):
    _fields_ = [
        *integers("sublayer", "context", "phases", "keys", "diagonal"),
        ("key", Strided),
        ("value", Strided),
        ("pages", Pages),
    ]


class Stream(ctypes.Structure):
    _fields_ = integers("values", "batch", "tokens", "queries")
