"""The contenders that convert the model for a runtime of their own."""

import os
from pathlib import Path
from typing import Any

import torch

from studies.peers.task import Body, BodyForThreads, Task, sums_saturate

# Each of these is read once, when its package is first imported.
_NO_TELEMETRY = {"OPENVINO_TELEMETRY_OPTOUT": "1", "NNCF_CI": "1", "ORT_DISABLE_TELEMETRY": "1"}


def import_onnxruntime() -> Any:
    os.environ.update(_NO_TELEMETRY)
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def onnxruntime_session(path: Path, threads: int) -> Any:
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Its workers spin during a run, as by default, but not into the next contender's turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])


def onnxruntime_int8(task: Task) -> BodyForThreads:
    import_onnxruntime()
    from onnxruntime import quantization

    def write(path: Path) -> None:
        with torch.no_grad():  # operator set 23 is the first with fused attention
            exported = torch.onnx.export(
                task.exportable_body, (task.example,), input_names=["ids"], opset_version=23, verbose=False
            )
        assert exported is not None
        graph = exported.model_proto
        del graph.graph.value_info[:]  # the quantizer transposes weights and then trips over their old shapes
        quantization.quantize_dynamic(
            graph, path, op_types_to_quantize=["MatMul"], per_channel=True, reduce_range=sums_saturate()
        )

    path = task.converted(f"onnx-int{7 if sums_saturate() else 8}.onnx", ["onnxruntime"], write)

    def load(threads: int) -> Body:
        session = onnxruntime_session(path, threads)
        return lambda ids: torch.from_numpy(session.run(None, {"ids": ids.numpy()})[0])

    return load


def openvino_default(task: Task) -> BodyForThreads:
    """OpenVINO chooses the precision: bfloat16 where the processor has it, else float32."""
    return _openvino_loader(_openvino_model(task))


def openvino_int8(task: Task) -> BodyForThreads:
    """NNCF's static quantization in its transformer mode, which includes SmoothQuant."""
    openvino = _import_openvino()

    def write(path: Path) -> None:
        import nncf

        quantized = nncf.quantize(
            openvino.Core().read_model(_openvino_model(task)),
            nncf.Dataset([ids.numpy() for ids in task.calibration]),
            model_type=nncf.ModelType.TRANSFORMER,
            subset_size=len(task.calibration),
        )
        openvino.save_model(quantized, path, compress_to_fp16=False)

    return _openvino_loader(task.converted("openvino-int8.xml", ["openvino", "nncf"], write))


def _import_openvino() -> Any:
    os.environ.update(_NO_TELEMETRY)
    import openvino

    return openvino


def _openvino_model(task: Task) -> Path:
    openvino = _import_openvino()

    def write(path: Path) -> None:
        with torch.no_grad():
            model = openvino.convert_model(
                task.exportable_body, example_input=task.example, input=[task.example.shape]
            )
        openvino.save_model(model, path, compress_to_fp16=False)

    return task.converted("openvino.xml", ["openvino"], write)


def _openvino_loader(path: Path) -> BodyForThreads:
    core = _import_openvino().Core()

    def load(threads: int) -> Body:
        settings = {"PERFORMANCE_HINT": "LATENCY", "INFERENCE_NUM_THREADS": threads}
        request = core.compile_model(path, "CPU", settings).create_infer_request()
        return lambda ids: torch.from_numpy(request.infer([ids.numpy()], share_outputs=True)[0])

    return load
