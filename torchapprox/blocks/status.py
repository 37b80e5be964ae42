"""Says, for the report, what runs natively as the model now stands, and why the rest does not."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

from torch import nn

from torchapprox.blocks.families import table_kind, table_of
from torchapprox.blocks.guards.stock_code import SDPA, code_of
from torchapprox.blocks.modules import activations, attention, dense
from torchapprox.blocks.native_block import NativeBlock
from torchapprox.blocks.native_model import NativeModel
from torchapprox.blocks.plan.plan import ROUNDS_HEADS
from torchapprox.blocks.run import paging
from torchapprox.blocks.trial import FAILED
from torchapprox.compat.model_code import block_class_names, has_global_hooks
from torchapprox.nn import ApproxLinear
from torchapprox.nn.patches import CONV_TYPES
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.snapshot import Unsupported


def _reason(check: Callable[[], object]) -> str | None:
    if native.kernel_name() == native.REFERENCE:
        return "there is no native kernel"
    if has_global_hooks():
        return "every module has a hook"
    try:
        check()
    except Unsupported as refusal:
        return str(refusal)
    return None


def _block_reasons(model: nn.Module) -> dict[str, str | None]:
    """By name, why each block would run on its modules in a call with no gradient."""
    reasons = {}
    kinds = {name for module in model.modules() for name in block_class_names(module)}
    for name, module in model.named_modules():
        kind = type(module)
        if isinstance(module, NativeBlock):
            reasons[name] = _reason(partial(module.checked_plan, set()))
        elif isinstance(module, nn.TransformerEncoderLayer | nn.TransformerDecoderLayer) or (
            kind.__name__ in kinds and name.rpartition(".")[2].isdigit() and not _is_convolutional(module)
        ):
            reasons[name] = "it was not fused" if table_kind(kind) else f"{kind.__name__} has no native form"
    return reasons


def _is_convolutional(block: nn.Module) -> bool:
    parts = list(block.modules())
    return any(isinstance(each, CONV_TYPES) for each in parts) and not any(
        isinstance(each, nn.Linear) for each in parts
    )


def _pass_reasons(model: nn.Module) -> dict[str, str | None]:
    """By name, why each base model would use its stock `forward`."""
    models = ((name, module) for name, module in model.named_modules() if isinstance(module, NativeModel))
    return {name or type(module).__name__: _reason(module.checked_plans) for name, module in models}


def failed_trial(model: nn.Module) -> str | None:
    """Runs the trials that have not run yet, and returns the first failure."""
    reasons = (*_block_reasons(model).values(), *_pass_reasons(model).values())
    return next((reason for reason in reasons if reason and reason.startswith(FAILED)), None)


def status_lines(model: nn.Module) -> list[str]:
    names = defaultdict(list)
    for name, reason in _block_reasons(model).items():
        names[reason].append(name)
    total, running = sum(map(len, names.values())), names.pop(None, [])
    mixers = defaultdict(list)
    for name in running:
        if mixer := table_of(model.get_submodule(name)).mixer:
            mixers[mixer.module].append(name)
    in_part = sum(map(len, mixers.values()))
    summary = f"blocks: {len(running) - in_part} of {total} run natively" + f", and {in_part} in part" * bool(
        in_part
    )
    lines = [summary] if total else []
    for mixer_name, blocks in mixers.items():
        lines.append(
            f"  {_listed(blocks)}: the feed-forward layers run natively, and {mixer_name} on its modules"
        )
    lines += [f"  {_listed(blocks)}: on the modules, as {reason}" for reason, blocks in names.items()]
    for name, reason in _pass_reasons(model).items() if running else ():
        lines.append(f"  {name}: " + (f"block by block, as {reason}" if reason else "one native pass"))
    if running and hasattr(model, "generate_batch") and (reason := _reason(paging.check_code)):
        lines.append(f"  continuous batching: on the modules, as {reason}")
    return lines + _lines_for_other_work(list(model.modules()))


def _lines_for_other_work(modules: list[nn.Module]) -> list[str]:
    if native.kernel_name() == native.REFERENCE:
        is_patched = any(isinstance(module, ApproxLinear) for module in modules)
        return ["no native kernel: everything runs in plain torch, which is slow"] * is_patched
    lines = []
    if any(ROUNDS_HEADS in vars(module) for module in modules):
        lines.append("attention: in 8 bits in native blocks. No layer's error includes that")
    elif any(map(attention.uses_kernel, modules)):
        replaced = code_of(SDPA).replaced()
        where = (
            f"transformers' own, as {replaced} has been replaced"
            if replaced
            else "on the native kernel on a CPU"
        )
        lines.append(f"attention: exact, {where}")
    if count := sum(isinstance(module, activations.OnePass) for module in modules):
        lines.append(f"activations: {count} exact, in one pass")
    if count := sum(isinstance(module, dense.InFloat32) for module in modules):
        lines.append(
            f"exact 16-bit layers: {count}, multiplied in float32 where the processor would emulate them"
        )
    return lines


def _listed(names: list[str]) -> str:
    """Joins names with consecutive numbers, as in "layers.0-3, 7"."""
    runs: dict[str, list[list[str]]] = defaultdict(list)
    for name in names:
        parent, _, index = name.rpartition(".")
        found = runs[parent]
        if found and index.isdigit() and found[-1][-1] == str(int(index) - 1):
            found[-1][1:] = [index]
        else:
            found.append([index])
    return "; ".join(
        f"{parent}.".lstrip(".") + ", ".join(map("-".join, found)) for parent, found in runs.items()
    )
