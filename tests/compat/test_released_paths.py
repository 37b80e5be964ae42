"""Every class and function that a released version can have put into a pickle still resolves."""

import importlib
import io
import pickle
from pathlib import Path

import pytest
from torch import nn

import torchapprox as ta
from torchapprox.blocks.fusion import unfuse
from torchapprox.compat import released_paths

ACTIVATIONS = {
    "OnePassReLU": "torch.nn.ReLU",
    "OnePassSiLU": "torch.nn.SiLU",
    "OnePassGELU": "torch.nn.GELU",
    "OnePassSiLUActivation": "activations.SiLUActivation",
    "OnePassGELUActivation": "activations.GELUActivation",
    "OnePassNewGELUActivation": "activations.NewGELUActivation",
    "OnePassGELUTanh": "activations.GELUTanh",
}
FEED_FORWARD = {
    "gpt2": {"FusedGPT2MLP": "GPT2MLP"},
    "gpt_neo": {"FusedGPTNeoMLP": "GPTNeoMLP", "KernelGPTNeoSelfAttention": "GPTNeoSelfAttention"},
}
BLOCKS = {
    "bert": "BertLayer",
    "distilbert": "TransformerBlock",
    "gpt2": "GPT2Block",
    "gpt_neo": "GPTNeoBlock",
    "llama": "LlamaDecoderLayer",
    "mistral": "MistralDecoderLayer",
    "opt": "OPTDecoderLayer",
    "qwen2": "Qwen2DecoderLayer",
    "qwen3": "Qwen3DecoderLayer",
    "roberta": "RobertaLayer",
    "vit": "ViTLayer",
    "xlm_roberta": "XLMRobertaLayer",
}

# These lists come from the sources of the releases that wrote formats 1 to 3. Never remove a row.
# (released module, name, how the path of the module that defines it now begins)
OURS = [
    (released, name, now)
    for released, now, names in [
        ("blocks.activations", "blocks.modules.activations", "OnePass"),
        ("blocks.attention", "blocks.modules.attention", "OwnMaskAttention"),
        ("blocks.native_block", "blocks.native_block", "NativeBlock"),
        ("blocks.native_model", "blocks.native_model", "NativeModel NativeLanguageModel"),
        ("blocks.subclasses", "blocks.subclasses", "new_fused"),
        ("blocks.trial", "blocks.trial", "Verdicts"),
        ("checkpoints.quantizer", "checkpoints.quantizer", "ApproxQuantizer"),
        ("decompositions.approximation", "decompositions.", "Approximation"),
        ("decompositions.circulant", "decompositions.", "Circulants"),
        ("decompositions.cycle", "decompositions.", "Cycles"),
        ("decompositions.decomposition", "decompositions.", "Decomposition decompose"),
        ("decompositions.fourier", "decompositions.", "FourierComponents"),
        ("decompositions.low_rank", "decompositions.", "LowRank"),
        ("decompositions.scaling", "decompositions.", "Scaled"),
        ("decompositions.sfft", "decompositions.", "SparseFourier"),
        ("decompositions.svd", "decompositions.", "RandomizedSVD"),
        ("decompositions.tiled", "decompositions.", "Tile"),
        ("nn.config", "nn.config", "LayerConfig"),
        ("nn.header", "nn.header", "Header"),
        ("nn.linear", "nn.linear", "ApproxLinear"),
        ("nn.linear", "nn.patches", "ShapeError"),
        ("nn.origin", "nn.origin", "Origin"),
        ("nn.schemes", "nn.schemes", "DroppedResidue OnlineBasis RoundedResidue"),
        ("nn.statistics", "nn.fitting.statistics", "RowStatistics"),
        ("nn.tolerance", "nn.tolerance", "ToleranceNotMet"),
        ("ops.native", "ops.runtime.native", "kernel_name"),
        ("ops.sparse", "ops.matrix.sparse", "SparseMatrix"),
        ("patching.apply", "patching.apply", "patch"),
        ("patching.config", "patching.config", "ApproxConfig"),
        ("patching.experts", "patching.swap.experts", "ExpertStack new_unstacked"),
        ("patching.quantizer", "checkpoints.quantizer", "ApproxQuantizer"),
        ("patching.reporting", "reporting.layers", "LayerReport Report report"),
        ("patching.state_dicts", "patching.swap.state_dicts", "_follow_state"),
        ("patching.swap", "patching.swap.tripwire", "_drop_tripwire _write_tripwire"),
        ("patching.tripwire", "patching.swap.tripwire", "_drop_tripwire _write_tripwire"),
        ("patching.unpatching", "patching.unpatching", "unpatch"),
        ("products.multiply", "products.", "matmul"),
        ("products.operands", "products.", "ProductInfo"),
        ("reporting.layers", "reporting.layers", "LayerReport Report report"),
    ]
    for name in names.split()
]
# (released module, name, the class of torch or transformers that it stands for)
SUBCLASSES = [
    *(
        (f"{room}.activations", name, stock)
        for room in ("patching", "blocks")
        for name, stock in ACTIVATIONS.items()
    ),
    *(
        (f"{room}.families.{family}", name, f"models.{family}.modeling_{family}.{stock}")
        for room in ("patching", "blocks")
        for family, names in FEED_FORWARD.items()
        for name, stock in names.items()
    ),
    *(
        (f"blocks.families.{family}", f"Native{stock}", f"models.{family}.modeling_{family}.{stock}")
        for family, stock in BLOCKS.items()
    ),
    ("blocks.dense", "LinearInFloat32", "torch.nn.Linear"),
    ("blocks.dense", "Conv1DInFloat32", "pytorch_utils.Conv1D"),
    ("blocks.stack", "NativeStack", "torch.nn.ModuleList"),
]


def unpickled(module, name):
    return pickle.Unpickler(io.BytesIO()).find_class(f"torchapprox.{module}", name)


@pytest.mark.parametrize(("released", "name", "now"), OURS)
def test_a_released_name_is_the_current_object(released, name, now):
    found = unpickled(released, name)
    assert found.__qualname__ == {"NativeLanguageModel": "NativeHead"}.get(name, name)
    assert found.__module__.startswith(f"torchapprox.{now}")
    assert pickle.loads(pickle.dumps(found)) is found
    assert found is getattr(ta, name, found)


@pytest.mark.parametrize(("released", "name", "stock"), SUBCLASSES)
def test_a_released_subclass_stands_for_its_stock_class(released, name, stock):
    module, _, stock_name = stock.rpartition(".")
    home = nn if module == "torch.nn" else importlib.import_module(f"transformers.{module}")
    found, expected = unpickled(released, name), getattr(home, stock_name)
    assert issubclass(found, expected)
    instance = found.__new__(found)
    nn.Module.__init__(instance)
    unfuse(instance)
    assert type(instance) is expected


def test_every_row_of_the_table_is_tested_and_hides_no_module():
    rows = {(path, name) for path, names in released_paths.MOVED.items() for name in names}
    assert rows <= {(path, name) for path, name, _ in OURS + SUBCLASSES}
    for path in released_paths.MOVED:
        place = Path(ta.__file__).parent.joinpath(*path.split("."))
        exists = place.with_suffix(".py").is_file() or (place / "__init__.py").is_file()
        assert hasattr(released_paths.current(path), "__file__") == exists, path


def test_a_released_path_can_be_the_first_import_and_loads_only_its_own_family(kit):
    program = """
import sys
import torchapprox.patching.families.gpt2
assert "transformers.models.gpt2.modeling_gpt2" not in sys.modules
from torchapprox.patching.families.gpt2 import FusedGPT2MLP
print("transformers.models.gpt_neo.modeling_gpt_neo" in sys.modules)
"""
    assert kit.python("-c", program).strip() == "False"
