"""Every function of another library that torchapprox wraps, and its two process-wide hooks.

In a program that `torchapprox run` started, `torchapprox_launcher/startup` wraps two more before we are
imported: `PreTrainedModel.from_pretrained` and `AutoQuantizationConfig.from_dict`.
"""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

from torch import nn
from torch.compiler import is_compiling
from torch.optim.optimizer import register_optimizer_step_pre_hook
from transformers import (
    AttentionInterface,
    AttentionMaskInterface,
    ContinuousBatchingManager,
    GenerationMixin,
    LogitsProcessorList,
    PreTrainedModel,
    StopStringCriteria,
)
from transformers.generation import PromptLookupCandidateGenerator

from torchapprox.blocks.guards.stock_code import PAGED_EAGER, RELEASED_NAME, SDPA
from torchapprox.blocks.modules import attention
from torchapprox.compat import paged_cache
from torchapprox.compat.model_code import WHISPER_WARPING
from torchapprox.integrations import (
    continuous_batching,
    diffusers,
    generation,
    huggingface_hub,
    later_weights,
    optimizers,
    peft,
    prompt_lookup,
    sentence_transformers,
    stop_strings,
    torch,
    transformers,
    whisper,
)

_WHISPER = "transformers.models.whisper.generation_whisper"
# Functions of optional libraries, as (module, class or nothing, name, wrapper). Each waits for its import.
_OPTIONAL: list[tuple[str, str, str, Callable]] = [
    ("diffusers.models.modeling_utils", "ModelMixin", "save_pretrained", diffusers.save_pretrained),
    ("huggingface_hub.hub_mixin", "PyTorchModelHubMixin", "save_pretrained", huggingface_hub.save_pretrained),
    ("sentence_transformers", "SentenceTransformer", "save", sentence_transformers.save),
    ("sentence_transformers", "SentenceTransformer", "encode", sentence_transformers.encode),
    ("sentence_transformers", "CrossEncoder", "save", sentence_transformers.save),
    ("sentence_transformers", "SparseEncoder", "save", sentence_transformers.save),
    (_WHISPER, "WhisperGenerationMixin", "generate", whisper.generate),
    (_WHISPER, "", WHISPER_WARPING, whisper.warp_time),
]

_lock = threading.Lock()
_wrapped: set[tuple[Any, str]] = set()


def install() -> None:
    """Runs when the first replaced layer exists."""
    wrap(nn.Module, "requires_grad_", torch.requires_grad_)
    wrap(PreTrainedModel, "resize_token_embeddings", transformers.resize_token_embeddings)
    wrap(PreTrainedModel, "tie_weights", transformers.tie_weights)
    wrap(PreTrainedModel, "save_pretrained", transformers.save_pretrained)
    wrap(GenerationMixin, "generate", generation.generate)
    wrap(LogitsProcessorList, "__call__", generation.process_logits)
    wrap(StopStringCriteria, "__init__", stop_strings.init)
    wrap(PromptLookupCandidateGenerator, "get_candidates", prompt_lookup.get_candidates)
    wrap(GenerationMixin, "generate_batch", continuous_batching.generate_batch)
    wrap(ContinuousBatchingManager, "__init__", continuous_batching.init_manager)
    if paged_cache.CACHE is not None:
        wrap(paged_cache.CACHE, "__init__", continuous_batching.init_cache)
        wrap(paged_cache.CACHE, "update", continuous_batching.update_cache)
    _wrap_attention(SDPA, attention.sdpa)
    _wrap_attention(PAGED_EAGER, attention.paged_eager)
    AttentionInterface.register(RELEASED_NAME, AttentionInterface()[SDPA])
    AttentionMaskInterface.register(RELEASED_NAME, AttentionMaskInterface()[SDPA])
    nn.modules.module.register_module_module_registration_hook(_on_new_submodule)
    register_optimizer_step_pre_hook(optimizers.before_step)
    wrap(nn.Module, "train", optimizers.train)
    _wrap_optional()
    if "peft" in sys.modules:  # it may hold a model already
        _wrap_peft()


def install_for_run(patch_again: later_weights.PatchAgain) -> None:
    """Runs when `run --patch` has patched a model."""
    wrap(nn.Module, "named_parameters", later_weights.named_parameters)
    wrap(nn.Module, "parameters", later_weights.parameters)
    wrap(nn.Module, "load_state_dict", functools.partial(later_weights.load_state_dict, patch_again))


def _wrap_attention(name: str, wrapper: Callable) -> None:
    """transformers keeps its attention functions in a registry, by name."""
    if (original := AttentionInterface().get(name)) is None:
        return

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    AttentionInterface.register(name, wrapped)


def _wrap_peft() -> None:
    """PEFT is optional and slow to import, so this waits until the program has imported it."""
    from peft import PeftModel, TrainableTokensModel
    from peft.tuners.tuners_utils import BaseTuner

    wrap(BaseTuner, "inject_adapter", peft.inject_adapter)
    wrap(
        TrainableTokensModel, "inject_adapter", peft.inject_adapter
    )  # it reads the ties after its base class
    wrap(BaseTuner, "merge_adapter", peft.merge)
    wrap(BaseTuner, "merge_and_unload", peft.merge)
    wrap(PeftModel, "add_adapter", peft.add_adapter)
    wrap(PeftModel, "save_pretrained", peft.save_pretrained)


def _wrap_optional() -> None:
    for module, owner, name, wrapper in _OPTIONAL:
        found = getattr(sys.modules.get(module), owner, None) if owner else sys.modules.get(module)
        if hasattr(found, name):
            wrap(found, name, wrapper)


def _on_new_submodule(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if is_compiling():  # slicing a ModuleList comes here, and the compiler cannot trace a lock
        return
    _wrap_optional()
    if child is not None and peft.is_wrapping(parent, name):
        _wrap_peft()
        peft.prepare_wrapped(parent, name, child)


def wrap(owner: Any, name: str, wrapper: Callable) -> None:
    """Makes `owner.name(...)` call `wrapper(original, ...)`. Wrapping it a second time does nothing."""
    with _lock:
        if (owner, name) in _wrapped:
            return
        original = getattr(owner, name)

        @functools.wraps(original)
        def wrapped(*args: Any, **kwargs: Any) -> Any:
            return wrapper(original, *args, **kwargs)

        setattr(owner, name, wrapped)
        _wrapped.add((owner, name))
