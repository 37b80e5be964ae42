"""The settings that a layer tries, cheapest first, to meet a tolerance."""

import dataclasses
from collections.abc import Iterator

from torchapprox.nn.config import layer_settings
from torchapprox.nn.header import Header
from torchapprox.nn.schemes import RoundedResidue, scheme_for
from torchapprox.ops.linear.layout import BITS

# Higher ranks hardly lower the int8 layer's error, so the last settings use unbounded codes instead.
_BOUNDED_RANKS = (4, 16, 32, 64)
_UNBOUNDED_RANKS = (16, 64)
_SMALLEST_RANK = 4


class ToleranceNotMet(ValueError):
    """No setting that is cheaper than the exact layer keeps the error within `tol`."""

    def __init__(self, tol: float, best_error: float) -> None:
        super().__init__(tol, best_error)
        self.tol, self.best_error = tol, best_error

    def __str__(self) -> str:
        return f"no setting meets tol={self.tol:g}: the smallest error was {self.best_error:.3g}"


def candidates(header: Header) -> Iterator[Header]:
    """The headers to try for `header.config`, cheapest first. A `k` or `s` that the user gave is kept."""
    config = header.config
    rounded = isinstance(scheme_for(header), RoundedResidue)
    if config.tol is None:
        settings = [(header.rank, header.bounded)]
    elif config.k or config.s:
        settings = [(header.rank, True)] + [(header.rank, False)] * rounded
    elif rounded:
        settings = [(rank, True) for rank in _BOUNDED_RANKS] + [(rank, False) for rank in _UNBOUNDED_RANKS]
    else:
        settings = [(_SMALLEST_RANK << step, True) for step in range(header.in_features.bit_length())]
    widths = [(rank, bounded, 8) for rank, bounded in settings]
    if config.bits < 8:
        packed = [(header.rank, True, bits) for bits in BITS[:-1] if bits >= config.bits]
        widths = packed[:1] if config.tol is None else packed + widths
    for index, (rank, bounded, bits) in enumerate(widths):
        resolved = layer_settings(config, k=min(rank, header.in_features), s=None, bits=bits)
        candidate = dataclasses.replace(header, config=resolved, bounded=bounded)
        if index == 0 or scheme_for(candidate).cost() < 1:
            yield candidate
