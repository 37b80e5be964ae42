"""When a library drops a private name, its feature is refused or turned off, and nothing else breaks."""

import ast
import json
import os
import re
from pathlib import Path

import pytest

import torchapprox as ta

PACKAGE = Path(ta.__file__).parent
# Files of compat/ that use no name of transformers.
OTHER_FILES = {
    "torch_internals",
    "accelerate_internals",
    "released_paths",
    "old_formats",
    "first_use",
    "lora",
}

PATCH, CHECKPOINTS, EXPERTS, NOTHING = {"patch"}, {"save", "load"}, {"left", "load"}, set()
# For each name: the model to try, and the steps that may no longer work for it.
TRANSFORMERS = {
    "_tied_weights_keys": ("llama", PATCH),
    "all_tied_weights_keys": ("llama", PATCH),
    "get_expanded_tied_weights_keys": ("llama", PATCH),
    "_rescale_layers": ("rwkv", PATCH),
    "_get_dtype_plan": ("llama", CHECKPOINTS),
    "_is_hf_initialized": ("llama", CHECKPOINTS),
    "_weight_conversions": ("mixtral", CHECKPOINTS),
    "conversion_mapping": ("llama", CHECKPOINTS),
    "get_model_conversion_mapping": ("llama", CHECKPOINTS),
    "core_model_loading": ("llama", CHECKPOINTS),
    "PrefixChange": ("llama", CHECKPOINTS),
    "WeightConverter": ("llama", CHECKPOINTS),
    "WeightRenaming": ("llama", CHECKPOINTS),
    "apply_renamings": ("llama", CHECKPOINTS),
    "dot_natural_key": ("llama", CHECKPOINTS),
    "rename_source_key": ("llama", CHECKPOINTS),
    "reverse_transform": ("llama", CHECKPOINTS),
    "revert_weight_conversion": ("llama", CHECKPOINTS),
    "initialization": ("llama", CHECKPOINTS),
    "lecun_normal_": ("llama", CHECKPOINTS),
    "moe": ("mixtral", EXPERTS),
    "use_experts_implementation": ("mixtral", EXPERTS),
    "_is_expert_parallel": ("mixtral", EXPERTS),
    "_apply_gate": ("mixtral", EXPERTS),
    "has_gate": ("mixtral", EXPERTS),
    "has_bias": ("mixtral", EXPERTS),
    "is_transposed": ("mixtral", EXPERTS),
    "has_post_expert_norm": ("mixtral", EXPERTS),
    "_apply_post_expert_norm": ("mixtral", NOTHING),
    "_keys_to_ignore_on_load_unexpected": ("llama", NOTHING),
    "_keys_to_ignore_on_save": ("llama", NOTHING),  # only a table that is one copy with its head needs it
    "_is_quantized": ("llama", NOTHING),
    "_hf_peft_config_loaded": ("llama", NOTHING),
    "_attn_implementation": ("llama", NOTHING),
    "_attn_implementation_internal": ("llama", NOTHING),
    "_no_split_modules": ("llama", NOTHING),
    "_kernel_funcs": ("llama", NOTHING),
    "output_capturing": ("llama", NOTHING),
    "_active_collector": ("llama", NOTHING),
    "_dynamic_time_warping": ("llama", NOTHING),
    "PagedAttentionCache": ("llama", NOTHING),
    "cache_allocators": ("llama", NOTHING),
    "_kv_token_views": ("llama", NOTHING),
}
# The names of torch that compat/ has beside those of transformers.
NOT_OF_TRANSFORMERS = {
    *("_call_impl", "_compiled_call_impl", "_forward_hooks", "_forward_pre_hooks"),
    *("_global_forward_hooks", "_global_forward_pre_hooks"),
    *("torch", "_dynamo", "eval_frame"),
}
CASES = {
    **{f"transformers {name}": case for name, case in TRANSFORMERS.items()},
    "accelerate _hf_hook": ("llama", NOTHING),
    "torch torch._int_mm": ("llama", NOTHING),
    "torch torch.cpu._is_vnni_supported": ("llama", NOTHING),
    "torch torch.utils._python_dispatch.is_in_torch_dispatch_mode": ("llama", NOTHING),
    "torch torch.utils._python_dispatch.TorchDispatchMode": ("llama", PATCH),
}


@pytest.fixture(scope="module")
def outcomes(kit):
    if not hasattr(os, "fork"):
        pytest.skip("needs fork")
    cases = {case: [kind] for case, (kind, _) in CASES.items()}
    return json.loads(kit.python(Path(__file__).with_name("without_names.py"), json.dumps(cases)))


@pytest.mark.parametrize("case", CASES)
def test_without_a_private_name_only_its_own_feature_goes(outcomes, case):
    kind, lost = CASES[case]
    assert "failed" not in outcomes[case], outcomes[case]["failed"]
    assert set(outcomes[case][kind]) == lost


def private_names(source):
    """Attributes and strings that begin with an underscore, and the parts of paths into transformers."""
    tree, found = ast.parse(source), set()
    defined = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and node.attr not in defined:
            found.add(node.attr)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            if re.fullmatch(r"_\w+|\w+([.:]\w+)+", node.value):
                found.update(re.split("[.:]", node.value))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("transformers."):
            found.update(node.module.split("."), (alias.name for alias in node.names))
    public = {
        "transformers",
        "generation",
        "continuous_batching",
        "integrations",
        "utils",
        "PreTrainedModel",
        "_modules",
        "_parameters",
        "_buffers",
    }
    return {name for name in found - public if not name.startswith(("__", "_torchapprox"))}


def test_every_private_name_of_transformers_in_compat_is_tried():
    files = [file for file in (PACKAGE / "compat").glob("*.py") if file.stem not in OTHER_FILES]
    used = set().union(*(private_names(file.read_text(encoding="utf-8")) for file in files))
    assert "_get_dtype_plan" in used
    assert used - TRANSFORMERS.keys() - NOT_OF_TRANSFORMERS == set()


def test_a_new_private_name_would_be_found():
    source = "from transformers.a import b\nmodel._c\ngetattr(model, '_d')\n_get('e.f')\nmodel.public"
    assert private_names(source) == {"a", "b", "_c", "_d", "e", "f"}


@pytest.mark.parametrize(
    "room", ["blocks", "checkpoints", "integrations", "nn", "ops", "patching", "reporting"]
)
def test_private_names_are_used_only_through_compat(room):
    names = {name for name in TRANSFORMERS if name.startswith("_")} | {"_hf_hook", "_old_forward", "_C"}
    names |= {"core_model_loading", "conversion_mapping", "moe", "_python_dispatch", "_pytree", "_int_mm"}
    for file in (PACKAGE / room).rglob("*.py"):
        assert not private_names(file.read_text(encoding="utf-8")) & names, file.name
