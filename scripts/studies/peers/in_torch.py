"""The contenders that run inside PyTorch."""

import copy
from functools import partial

import torch
from torch import nn

from studies.peers.task import Body, BodyForThreads, StatesOnly, Task, sums_saturate
from studies.setups import on_onednn, with_exact_work
from torchapprox import ApproxConfig, patch
from torchapprox.bench.models import shallow_copy
from torchapprox.bench.timing import interleaved, using_threads

_HOPELESS = 4  # bfloat16 is skipped if one layer takes this many times float32's time
_TRIAL_ROWS = 64


def _on_any_threads(body: nn.Module) -> BodyForThreads:
    return lambda _: StatesOnly(body)


def stock(task: Task) -> BodyForThreads:
    return _on_any_threads(task.model.base_model)


def onednn(task: Task) -> BodyForThreads:
    return _on_any_threads(on_onednn(task.model.base_model, task.example.numel()))


def exact_work(task: Task) -> BodyForThreads:
    return _on_any_threads(with_exact_work(task.model).base_model)


def exact_work_on_onednn(task: Task) -> BodyForThreads:
    return _on_any_threads(on_onednn(with_exact_work(task.model).base_model, task.example.numel()))


def patched(task: Task, fuse: bool) -> BodyForThreads:
    head = next(
        name for name, module in task.model.named_modules() if module is task.model.get_output_embeddings()
    )
    return _on_any_threads(
        patch(shallow_copy(task.model), ApproxConfig(fuse=fuse, exclude=[head])).base_model
    )


@torch.no_grad()
def bfloat16(task: Task) -> BodyForThreads:
    """The body in bfloat16. One layer is timed first: without hardware support, a pass takes minutes."""
    layers = (module for module in task.plain_body.modules() if isinstance(module, nn.Linear))
    layer = max(layers, key=lambda module: module.weight.numel())
    halved, rows = copy.deepcopy(layer).bfloat16(), torch.ones(_TRIAL_ROWS, layer.in_features)
    trial = interleaved(
        {"float32": partial(layer, rows), "bfloat16": partial(halved, rows.bfloat16())}, rounds=3
    )
    slowdown = trial["bfloat16"].low / trial["float32"].low
    if slowdown > _HOPELESS:
        shape = f"{layer.in_features}→{layer.out_features}"
        raise RuntimeError(f"one {shape} layer takes {slowdown:.0f}x float32's time on this processor")
    body = copy.deepcopy(task.plain_body).bfloat16()
    return lambda _: lambda ids: body(ids).float()


def quantize_dynamic(task: Task) -> BodyForThreads:
    from torch.ao import quantization

    body = quantization.quantize_dynamic(
        task.plain_body, {nn.Linear: quantization.per_channel_dynamic_qconfig}
    )
    return lambda _: body


def torchao_int8(task: Task) -> BodyForThreads:
    from torch._inductor import config as inductor
    from torchao.quantization import Int8DynamicActivationInt8WeightConfig, quantize_

    quantized = copy.deepcopy(task.exportable_body)
    # Its recommended settings are for GPUs, and would lower every contender's float32 precision.
    settings = Int8DynamicActivationInt8WeightConfig(reduce_range=sums_saturate(), set_inductor_config=False)
    quantize_(quantized, settings)

    def compiled(threads: int) -> Body:
        body = torch.compile(quantized, dynamic=False)
        # Freezing lets the compiler pack the weights and move the int8 products to oneDNN.
        with inductor.patch(freezing=True), using_threads(threads), torch.inference_mode():
            body(task.example)
        return body

    return compiled
