"""`report`: what a patch did to each layer and what it cost, as a table and as data."""

from dataclasses import asdict, dataclass, field
from typing import Any

from torch import nn

from torchapprox.blocks.guards.tally import Calls, calls_of, uncounted
from torchapprox.blocks.status import status_lines
from torchapprox.nn.embedding import lenders
from torchapprox.nn.marks import mark_of, share_of
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.calibrate.batches import as_batches
from torchapprox.patching.notes import measured_of, notes_of
from torchapprox.patching.select.selection import adapter_layers
from torchapprox.patching.speed import Speed, speed_of
from torchapprox.patching.structure import LAYER_TYPES, widths
from torchapprox.reporting.coverage import Coverage, coverage_of, weights_of
from torchapprox.reporting.measuring import Measurements, measure
from torchapprox.reporting.profiling import Profile


@dataclass
class LayerReport:
    """One layer. Errors are relative, in the Frobenius norm, of the product without its bias."""

    name: str
    in_features: int
    out_features: int
    replaced: bool
    method: str  # such as "svd+int8", or "exact"
    bytes: int
    dense_bytes: int  # of the dense weight, in the layer's dtype
    note: str  # why it was left exact, or what to know about its replacement
    rank: int | None = None
    error: float | None = None  # measured at fitting, on rows that were not fitted
    error_source: str | None = None
    seconds: float | None = None  # these three come from the inputs given to `report`
    exact_seconds: float | None = None
    input_error: float | None = None
    share: float | None = None  # of the whole model's KL or squared error, where a budget measured it
    bits: int | None = None  # of each weight of the residue


@dataclass
class Report:
    """Print it for a table. `to_dict` gives the same as JSON-ready values."""

    layers: list[LayerReport]
    notes: list[str] = field(default_factory=list)
    seconds: float | None = None
    exact_seconds: float | None = None
    output_error: float | None = None  # this and `kl` come from `inputs`, or else from a budget
    kl: float | None = None  # mean, in nats, from the exact model's distributions
    parameters: int | None = None  # as the dense model counts them
    # One layer against the dense one, when the model was patched. A checkpoint does not keep it.
    speed: Speed | None = field(default=None, compare=False)
    calls: Calls = field(
        default_factory=Calls, compare=False
    )  # since the model was patched, loaded or copied
    coverage: Coverage | None = None

    @property
    def replaced(self) -> list[LayerReport]:
        return [layer for layer in self.layers if layer.replaced]

    @property
    def left(self) -> list[LayerReport]:
        return [layer for layer in self.layers if not layer.replaced]

    @property
    def totals(self) -> dict[str, Any]:
        errors = [layer.error for layer in self.layers if layer.error is not None]
        return {
            "replaced": len(self.replaced),
            "left": len(self.left),
            "parameters": self.parameters,
            "bytes": sum(layer.bytes for layer in self.layers),
            "dense_bytes": sum(layer.dense_bytes for layer in self.layers),
            "mean_error": sum(errors) / len(errors) if errors else None,
            "max_error": max(errors, default=None),
        }

    def to_dict(self) -> dict[str, Any]:
        """Without `speed` and `calls`, so that a reloaded model gives the same values."""
        return {name: value for name, value in asdict(self).items() if name not in ("speed", "calls")} | {
            "totals": self.totals
        }

    def __str__(self) -> str:
        calls = [str(self.calls)] if self.calls.total else []
        coverage = [str(self.coverage), ""] if self.coverage else []
        return "\n".join([*coverage, *_table(self.layers), *_summary(self), *self.notes, *calls])

    __repr__ = __str__


def report(model: nn.Module, inputs: Any = None, exact: nn.Module | None = None) -> Report:
    """How much of `model` was replaced, and each layer's method, bytes and error, or why it was left exact.

    Args:
        model: A patched model, or any module that holds one.
        inputs: Batches, as for `patch`. They add times, and the share of the arithmetic that was replaced.
        exact: The model before it was patched. With `inputs`, it adds each layer's error on those inputs,
            and the error of the model's output, with the KL divergence if that holds logits.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"report takes a torch.nn.Module, not a {type(model).__name__}")
    if exact is not None and inputs is None:
        raise ValueError("comparing with the exact model needs inputs")
    adapters = adapter_layers(model)
    layers = [
        describe(name, module)
        for name, module in model.named_modules()
        if module not in adapters and (isinstance(module, (*LAYER_TYPES, Replacement)) or mark_of(module))
    ]
    result = Report(layers, notes_of(model) + status_lines(model), calls=calls_of(model))
    shared = lenders(model)
    for layer in layers:
        if layer.name in shared:
            layer.bytes = layer.dense_bytes = 0
            layer.note = f"one copy with {shared[layer.name]}"
    weights, profile = weights_of(model, {model.get_submodule(name) for name in shared}), Profile(model)
    result.parameters = int(sum(weights.values()))
    result.speed, measured = speed_of(model), measured_of(model)
    result.kl, result.output_error = measured.get("kl"), measured.get("output_error")
    if inputs is not None:
        tables = {name for name, module in model.named_modules() if isinstance(module, nn.Embedding)}
        with uncounted():
            _add_measurements(result, measure(model, as_batches(inputs, "inputs"), exact, profile), tables)
    result.coverage = coverage_of(model, weights, profile.arithmetic, profile.seconds)
    return result


def describe(name: str, module: nn.Module) -> LayerReport:
    mark, (inputs, outputs) = mark_of(module), widths(module)
    if not isinstance(module, Replacement):
        size = sum(each.nbytes for each in module.parameters(recurse=False) if each.ndim > 1)
        return LayerReport(name, inputs, outputs, False, "exact", size, size, mark or "not patched")
    settings = module.config
    method = settings.method + (", order 0" if settings.order == 0 else "")
    method += (", online" if settings.basis == "online" else "") + (
        f" + int{settings.bits}" if settings.residue == "int8" else ""
    )
    return LayerReport(
        name,
        inputs,
        outputs,
        replaced=True,
        method=method,
        bytes=module.weight_bytes,
        dense_bytes=inputs * outputs * module.weight.dtype.itemsize,
        note=mark or "",
        rank=module.rank,
        bits=settings.bits if settings.residue == "int8" else None,
        error=module.error,
        error_source=module.error_source,
        share=share_of(module),
    )


def _add_measurements(result: Report, found: Measurements, tables: set[str]) -> None:
    errors = {name: error.value for name, error in found.errors.items()}
    for layer in result.layers:
        layer.seconds, layer.exact_seconds = (
            found.seconds.get(layer.name),
            found.exact_seconds.get(layer.name),
        )
        layer.input_error = errors.get(layer.name)
        if layer.replaced and layer.seconds is None and layer.name not in tables:
            layer.note = "; ".join(filter(None, [layer.note, "not called on these inputs"]))
    result.seconds, result.exact_seconds = found.seconds[""], found.exact_seconds.get("")
    if "" in errors:
        result.output_error, result.kl = errors[""], found.kl


def _cells(layer: LayerReport) -> dict[str, str]:
    def shown(value: float | None, style: str, scale: float = 1) -> str:
        return "" if value is None else format(value * scale, style)

    return {
        "layer": layer.name,
        "shape": f"{layer.in_features}x{layer.out_features}",
        "method": layer.method,
        "rank": shown(layer.rank, "d"),
        "MB": shown(layer.bytes, ".2f", 1e-6),
        "error": shown(layer.error, ".2%"),
        "measured on": layer.error_source or "",
        "share": shown(layer.share, ".1%"),
        "on inputs": shown(layer.input_error, ".2%"),
        "ms": shown(layer.seconds, ".2f", 1e3),
        "exact ms": shown(layer.exact_seconds, ".2f", 1e3),
        "note": layer.note,
    }


def _table(layers: list[LayerReport]) -> list[str]:
    if not layers:
        return []
    rows = [_cells(layer) for layer in layers]
    rows.insert(0, {title: title for title in rows[0] if any(row[title] for row in rows)})
    column_widths = {title: max(len(row[title]) for row in rows) for title in rows[0]}
    words = ("layer", "method", "measured on", "note")
    lines = [
        "  ".join(
            f"{row[title]:{'<' if title in words else '>'}{width}}" for title, width in column_widths.items()
        )
        for row in rows
    ]
    return [*map(str.rstrip, lines), ""]


def _summary(result: Report) -> list[str]:
    totals = result.totals
    lines = [
        f"{totals['replaced']} layers replaced, {totals['left']} left exact. "
        f"Their weights take {totals['bytes'] / 1e6:,.1f} MB, "
        f"against {totals['dense_bytes'] / 1e6:,.1f} MB dense."
    ]
    if result.parameters:
        lines.append(f"The model stands for {result.parameters:,} parameters.")
    if totals["max_error"] is not None:
        lines.append(f"Error of a layer: mean {totals['mean_error']:.2%}, largest {totals['max_error']:.2%}.")
    if result.speed is not None:
        lines.append(f"When timed on this processor, {result.speed}.")
    if result.seconds is not None:
        exact = (
            "" if result.exact_seconds is None else f", against {result.exact_seconds * 1e3:,.1f} ms exact"
        )
        lines.append(f"One pass over the inputs: {result.seconds * 1e3:,.1f} ms{exact}.")
    if result.output_error is not None:
        divergence = "" if result.kl is None else f", mean KL {result.kl:.2g} nats"
        lines.append(f"Error of the model's output: {result.output_error:.2%}{divergence}.")
    return lines
