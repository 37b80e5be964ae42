"""A text encoder on ONNX Runtime: exported, fused by its transformer optimiser, and then quantized."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn

from studies.peers.conversions import Source
from studies.peers.entrants import SizedEncoder
from studies.peers.runtimes import import_onnxruntime, onnxruntime_session
from studies.peers.task import StatesOnly, sums_saturate
from torchapprox.bench.models import has_head, shallow_copy

_PLAIN = "plain"
_PADDED = ["input_ids", "attention_mask", "token_type_ids"]
_FUSED_ATTENTION = ("Attention", "MultiHeadAttention")


@dataclass(frozen=True)
class Settings:
    multi_head: bool = False  # MultiHeadAttention after separate products, in place of QAttention
    per_channel: bool = True
    full_range: bool = False  # 8-bit weights even where the processor's sums can saturate
    unsigned: bool = False
    fast_gelu: bool = False


# Those that may be the quickest, with their labels.
SETTINGS = {
    "per-channel": ("per channel", Settings()),
    "per-tensor": ("per tensor", Settings(per_channel=False, full_range=True)),
    "full-range": ("full range", Settings(full_range=True)),
    "unsigned": ("unsigned", Settings(unsigned=True)),
    "multi-head": ("MultiHeadAttention", Settings(multi_head=True)),
    "fast-gelu": ("FastGelu", Settings(fast_gelu=True)),
}


def onnxruntime_encoder(source: Source, settings: Settings) -> SizedEncoder:
    path = _quantized(source, settings, padded=False)
    session = cache(partial(onnxruntime_session, path))

    def encode(ids: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(session(torch.get_num_threads()).run(None, {"ids": ids.numpy()})[0])

    return SizedEncoder(encode, path.stat().st_size)


def padded_encoder(
    source: Source, settings: Settings
) -> Callable[[Mapping[str, torch.Tensor]], torch.Tensor]:
    """From a BERT tokenizer's padded batch to the model's first output: its states, or its head's logits."""
    session = onnxruntime_session(_quantized(source, settings, padded=True), torch.get_num_threads())
    return lambda batch: torch.from_numpy(session.run(None, {key: batch[key].numpy() for key in _PADDED})[0])


def _quantized(source: Source, settings: Settings, padded: bool) -> Path:
    import_onnxruntime()
    seven_bits = sums_saturate() and not (settings.full_range or settings.unsigned)
    stem = "padded-encoder" if padded else "encoder"
    name = "-".join([stem, *(key for key, on in vars(settings).items() if on), f"int{8 - seven_bits}"])

    def write(path: Path) -> None:
        exported = source.converted(f"{stem}.onnx", [], partial(_export, source.model, padded))
        _quantize(exported, source.model.config, settings, seven_bits, path)

    return source.converted(f"{name}.onnx", ["onnxruntime"], write)


def _quantize(exported: Path, config: Any, settings: Settings, seven_bits: bool, path: Path) -> None:
    import onnx
    from onnxruntime import quantization
    from onnxruntime.transformers import fusion_options, optimizer

    options = fusion_options.FusionOptions("bert")
    options.use_multi_head_attention = settings.multi_head
    options.enable_embed_layer_norm = not settings.multi_head  # the optimiser fails on the two together
    options.enable_gelu_approximation = settings.fast_gelu
    sizes = (config.num_attention_heads, config.hidden_size)
    fused = optimizer.optimize_model(str(exported), "bert", *sizes, optimization_options=options).model
    count = sum(node.op_type in _FUSED_ATTENTION for node in fused.graph.node)
    if count < config.num_hidden_layers:  # its time would not be ONNX Runtime's best
        raise RuntimeError(
            f"its optimiser fused the attention of {count} of {config.num_hidden_layers} blocks"
        )
    quantization.quantize_dynamic(
        fused,
        path,
        op_types_to_quantize=["MatMul", "Attention"],
        per_channel=settings.per_channel,
        reduce_range=seven_bits,
        weight_type=quantization.QuantType.QUInt8 if settings.unsigned else quantization.QuantType.QInt8,
        # Shape inference does not see through the fused operators.
        extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
    )


def _plain_attention(
    _: nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    mask: torch.Tensor | None,
    **options: Any,
) -> tuple[torch.Tensor, None]:
    """Attention in the form that ONNX Runtime's optimiser recognises."""
    scores = query @ key.transpose(2, 3) / (1 / options["scaling"])
    if mask is not None:
        scores = scores + mask
    return (scores.softmax(-1) @ value).transpose(1, 2), None


class _Padded(nn.Module):
    """Makes the mask in the form that the optimiser recognises."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self.eval()

    def forward(self, ids: torch.Tensor, mask: torch.Tensor, types: torch.Tensor) -> torch.Tensor:
        added = (1.0 - mask.unsqueeze(1).unsqueeze(2).float()) * -10000.0
        return self.model(input_ids=ids, attention_mask=added, token_type_ids=types)[0]


def _export(model: Any, padded: bool, path: Path) -> None:
    """Export by tracing, because the optimiser recognises only the tracing exporter's graphs."""
    transformers.AttentionInterface.register(_PLAIN, _plain_attention)
    plain = shallow_copy(model)
    plain.config._attn_implementation = _PLAIN
    axes, ids = {0: "passages", 1: "tokens"}, torch.full((2, 8), model.config.vocab_size - 1)
    names = _PADDED if padded else ["ids"]
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about tracing; the output's error shows whether it went wrong
        torch.onnx.export(
            _Padded(plain) if padded else StatesOnly(plain),
            (ids, torch.ones_like(ids), torch.zeros_like(ids)) if padded else (ids,),
            path,
            input_names=names,
            output_names=["states"],
            dynamic_axes=dict.fromkeys(names, axes)
            | {"states": {0: "passages"} if has_head(model) else axes},
            opset_version=17,
            dynamo=False,
        )
