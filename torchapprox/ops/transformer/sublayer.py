"""The structs that describe a transformer block's sublayers to csrc/kernels/transformer/sublayer.h.

This kernel has no plain-torch twin here: its reference is the model's own modules.
"""

import ctypes

from torchapprox.ops.linear.projection import Projection
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import integers

NORMS = (None, "layer", "rms", "rms_plus_one", "scale_only")
ATTENTION, FEED_FORWARD, CROSS_ATTENTION, EXPERTS = range(4)


class Norm(ctypes.Structure):
    _fields_ = [*integers("kind", "type", "weight", "bias"), ("epsilon", ctypes.c_double)]


class Expert(ctypes.Structure):
    _fields_ = [*integers("input_count"), ("inputs", Projection * 2), ("output", Projection)]

    def check_widths(self, width: int) -> None:
        inner = self.output.layer.in_features
        if _shapes(self) not in _layouts(width, inner, [[inner, inner], [2 * inner]]):
            raise Unsupported("an expert's widths do not fit together")


def _shapes(part: "Expert | Sublayer") -> list[tuple[int, int]]:
    layers = (each.layer for each in (*part.inputs[: part.input_count], part.output))
    return [(layer.in_features, layer.out_features) for layer in layers]


def _layouts(width: int, inner: int, outputs: list[list[int]]) -> list[list[tuple[int, int]]]:
    return [[*((width, each) for each in widths), (inner, width)] for widths in outputs]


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
        *integers("norms_span_heads", "experts", "chosen_experts", "renormalises"),
    ]

    def shapes(self) -> list[tuple[int, int]]:
        """The input and output width of each input layer, and then of the output layer."""
        return _shapes(self)

    def check_widths(self, width: int) -> None:
        """Raises `Unsupported` unless the layers fit each other and a residual stream of this width."""
        if self.kind == EXPERTS:
            (inputs, routed), *gates = self.shapes()[:-1]
            if inputs != width or gates not in ([], [(width, 1)]) or not 0 < self.chosen_experts <= routed:
                raise Unsupported("its router does not fit the block")
            for expert in (Expert * (routed + len(gates))).from_address(self.experts):
                expert.check_widths(width)
            return
        inner = self.output.layer.in_features
        layouts = [[inner], [inner, inner], [2 * inner]]
        if self.kind != FEED_FORWARD:
            keys = self.key_heads * self.head_size
            whole = self.heads * self.head_size == inner and keys > 0 and self.heads % self.key_heads == 0
            whole = whole and not (self.interleaved and keys != inner)
            layouts = [[inner, keys, keys], [inner + 2 * keys]] if whole else []
        if self.shapes() not in _layouts(width, inner, layouts):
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
