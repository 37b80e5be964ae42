"""A text encoder on ONNX Runtime: exported, fused by its transformer optimiser, and then quantized."""

import warnings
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
from torchapprox.bench.models import shallow_copy

_PLAIN = "plain_without_mask"
_FUSED_ATTENTION = ("Attention", "MultiHeadAttention")


@dataclass(frozen=True)
class Settings:
    multi_head: bool = False  # MultiHeadAttention after separate products, in place of QAttention
    per_channel: bool = True
    full_range: bool = False  # 8-bit weights even where the processor's sums can saturate
    unsigned: bool = False
    fast_gelu: bool = False


def onnxruntime_encoder(source: Source, settings: Settings) -> SizedEncoder:
    import_onnxruntime()
    seven_bits = sums_saturate() and not (settings.full_range or settings.unsigned)
    name = "-".join(["encoder", *(key for key, on in vars(settings).items() if on), f"int{8 - seven_bits}"])
    path = source.converted(f"{name}.onnx", ["onnxruntime"], partial(_write, source, settings, seven_bits))
    session = cache(partial(onnxruntime_session, path))

    def encode(ids: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(session(torch.get_num_threads()).run(None, {"ids": ids.numpy()})[0])

    return SizedEncoder(encode, path.stat().st_size)


def _write(source: Source, settings: Settings, seven_bits: bool, path: Path) -> None:
    import onnx
    from onnxruntime import quantization
    from onnxruntime.transformers import fusion_options, optimizer

    config = source.model.config
    exported = source.converted("encoder.onnx", [], partial(_export, source.model))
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
    _: nn.Module, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, *__: Any, **options: Any
) -> tuple[torch.Tensor, None]:
    """Attention in the form that ONNX Runtime's optimiser recognises. No batch here needs a mask."""
    scores = query @ key.transpose(2, 3) / (1 / options["scaling"])
    return (scores.softmax(-1) @ value).transpose(1, 2), None


def _export(model: Any, path: Path) -> None:
    """Export by tracing, because the optimiser recognises only the tracing exporter's graphs."""
    transformers.AttentionInterface.register(_PLAIN, _plain_attention)
    plain = shallow_copy(model)
    plain.config._attn_implementation = _PLAIN
    axes = {0: "passages", 1: "tokens"}
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about tracing; the output's error shows whether it went wrong
        torch.onnx.export(
            StatesOnly(plain),
            (torch.full((2, 8), model.config.vocab_size - 1),),
            path,
            input_names=["ids"],
            output_names=["states"],
            dynamic_axes={"ids": axes, "states": axes},
            opset_version=17,
            dynamo=False,
        )
