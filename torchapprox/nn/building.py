"""Fits dense layers: computes each replacement's header and tensors, and measures its error."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchapprox.nn.config import LayerConfig, layer_settings
from torchapprox.nn.fitting.factors import largest_size, relative_error
from torchapprox.nn.fitting.statistics import HELD_OUT_ROWS, RowStatistics
from torchapprox.nn.header import GAUSSIAN, HELD_OUT, Header
from torchapprox.nn.patches import CONV_TYPES, kernel_of
from torchapprox.nn.schemes import OnlineBasis, State, scheme_for
from torchapprox.nn.tolerance import ToleranceNotMet, candidates
from torchapprox.ops.linear.layout import scale_shape
from torchapprox.ops.runtime.precision import without_autocast

_FEWEST_HELD_OUT = 4


def stores_transposed(kind: type) -> bool:
    """Whether the class is transformers' `Conv1D`, whose weight is (in, out)."""
    return any(base.__name__ == "Conv1D" for base in kind.__mro__)


def source_weight(source: nn.Module) -> Tensor:
    """The (out, in) weight of a linear layer, a table or a convolution. A `Conv1D` stores it transposed.

    A 16-bit weight stays as it is, to be widened a block at a time. Any other is in float32.
    """
    transposed = stores_transposed(type(source))
    if not (transposed or isinstance(source, (nn.Linear, nn.Embedding, *CONV_TYPES))):
        raise TypeError(f"expected an nn.Linear or a transformers Conv1D, not {type(source).__name__}")
    weight = source.weight
    if not isinstance(weight, Tensor) or not weight.is_floating_point():
        raise TypeError("the layer's weight must be a real floating-point tensor")
    if weight.is_meta or nn.parameter.is_lazy(weight) or not weight.numel():
        raise ValueError("the layer's weight has no values: it is empty, lazy or on the meta device")
    weight = weight.detach() if weight.itemsize == 2 else weight.detach().float()
    if isinstance(source, CONV_TYPES):
        if source.groups != 1:
            raise ValueError(f"only a convolution with groups=1 can be approximated, not {source.groups}")
        weight = weight.movedim(1, -1).flatten(1)
    weight = weight.T if transposed else weight
    if not math.isfinite(largest_size([weight])):
        raise ValueError("the weight holds NaN or infinity")
    return weight


def _statistics(calibration: Tensor | RowStatistics | None, width: int, seed: int) -> RowStatistics | None:
    """The calibration as `RowStatistics`, or None if it is absent or all zero."""
    if isinstance(calibration, Tensor):
        rows, calibration = calibration, RowStatistics(width, seed)
        calibration.add(rows)
    if calibration is None:
        return None
    if not isinstance(calibration, RowStatistics):
        raise TypeError(f"calibration must be a tensor of input rows, not {type(calibration).__name__}")
    if calibration.width != width:
        raise ValueError(f"calibration rows must be {width} wide, not {calibration.width}")
    return calibration if calibration.energy.any() else None


def _probe(header: Header, statistics: RowStatistics | None) -> tuple[Tensor, str]:
    """Rows to measure the error on, and their source.

    An online basis reproduces up to `rank` rows exactly, so it needs more rows than that.
    """
    online = header.config.basis == "online"
    enough = 2 * header.rank if online else _FEWEST_HELD_OUT
    if statistics is not None and len(statistics.held_out) >= enough and statistics.held_out.any():
        return statistics.held_out, HELD_OUT
    generator = torch.Generator().manual_seed(header.config.seed + 1)
    shape = max(HELD_OUT_ROWS, 2 * enough), header.in_features
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu"), GAUSSIAN


def _fit_and_measure(
    header: Header, weights: Sequence[Tensor], statistics: RowStatistics | None
) -> list[tuple[Header, State]]:
    rows, source = _probe(header, statistics)
    fitted = []
    for weight, state in zip(weights, scheme_for(header).fit(weights, statistics), strict=True):
        own = dataclasses.replace(header, out_features=len(weight), error_source=source)
        apply = functools.partial(scheme_for(own).apply, state=state, bias=None)
        error = relative_error(apply, weight, rows.to(weight.device))
        # Keep three digits. Further ones would depend on the processor's rounding.
        fitted.append((dataclasses.replace(own, error=float(f"{error:.3g}")), state))
    return fitted


def build(
    sources: Sequence[nn.Module],
    config: LayerConfig | None,
    calibration: Tensor | RowStatistics | None,
    head: str = "",
    bounded: bool = True,
) -> list[tuple[Header, State]]:
    """Fits layers that read the same input, and returns each one's header and tensors.

    `head` is one of `header.HEADS`. Codes that are not `bounded` are more accurate, but slower on AVX2.
    """
    if config is not None and not isinstance(config, LayerConfig):
        raise TypeError(f"config must be an ApproxConfig, not {type(config).__name__}")
    if getattr(config, "_has_budget", False):
        raise ValueError(
            "max_kl and max_error are budgets for a whole model, in patch: for one layer use tol"
        )
    config = layer_settings(config or LayerConfig())
    weights = [source_weight(source) for source in sources]
    if len({(weight.shape[1], weight.device) for weight in weights}) != 1:
        raise ValueError("layers that are fitted together must have one input width and one device")
    out_features, in_features = weights[0].shape
    statistics = _statistics(calibration, in_features, config.seed)
    fixed = config.basis == "calibrated"
    siblings = len(weights) if fixed else 1
    calibrated, kernel = fixed and statistics is not None, kernel_of(sources[0])
    wanted = Header(in_features, out_features, False, config, calibrated, siblings=siblings, kernel=kernel)

    if fixed and config.residue == "int8":
        # A patch's taps are alike in size, so mixing them would only take time.
        mixed = len(scale_shape(in_features, mixed=True)) == 2 and math.prod(kernel) == 1
        wanted = dataclasses.replace(wanted, mixed=mixed, head=head, bounded=bounded)

    best_error = math.inf
    with torch.no_grad(), without_autocast(weights[0]):
        for header in candidates(wanted):
            fitted = _fit_and_measure(header, weights, statistics)
            error = max(own.error for own, _ in fitted)
            if config.tol is None or error <= config.tol:
                break
            best_error = min(best_error, error)
        else:
            raise ToleranceNotMet(config.tol or 0, best_error)

    schemes = [scheme_for(own) for own, _ in fitted]
    if any(s.cost() > 1 and (config.k or config.s or isinstance(s, OnlineBasis)) for s in schemes):
        warnings.warn(
            "this config costs more arithmetic than the exact layer; use a smaller s or k",
            UserWarning,
            stacklevel=3,
        )
    return [
        (dataclasses.replace(own, bias=getattr(source, "bias", None) is not None), state)
        for source, (own, state) in zip(sources, fitted, strict=True)
    ]
