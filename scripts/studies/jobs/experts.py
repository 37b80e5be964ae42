"""Decoding a mixture of experts, against a model without experts that reads as many weights for a token."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from studies.jobs.contest import Errors, Job, Way, calls_of
from studies.jobs.supplies import Supplies, patched_folder
from studies.peers.entrants import Checkpoint
from torchapprox.bench.models import load_model, model_input, shallow_copy
from torchapprox.bench.scoring import model_logits, score_batch

_VOCABULARY = 2048  # small, so that the head does not hide the blocks' time
_HEAD = 64


def experts(supplies: Supplies) -> Job:
    flags = supplies.flags
    width, count, active, blocks = flags.mixture
    if width % (4 * _HEAD) or active > count:
        raise ValueError(
            f"--mixture needs a multiple of {4 * _HEAD} as width, and no more active than experts"
        )
    expert_width = max(width // 2, 256)
    sizes = {
        "vocab_size": _VOCABULARY,
        "hidden_size": width,
        "intermediate_size": active * expert_width,
        "num_hidden_layers": blocks,
        "num_attention_heads": width // _HEAD,
        "num_key_value_heads": width // _HEAD // 4,
        "head_dim": _HEAD,
    }

    def models(kind: str, **more: int) -> tuple[Any, Any]:
        torch.manual_seed(0)
        stock = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **sizes, **more)).eval()
        checkpoint = Checkpoint(stock, [], flags.cache, kind, "float32")
        return stock, load_model(patched_folder(checkpoint, partial(shallow_copy, stock), kind))

    def decode(model: Any) -> torch.Tensor:
        # Greedy tokens of random weights soon repeat, and would keep a few experts in the processor's cache.
        torch.manual_seed(0)
        prompt = model_input(model, torch.zeros(1, 1, dtype=torch.long))
        return model.generate(**prompt, max_new_tokens=flags.tokens, do_sample=True, top_k=0)

    _, plain = models("qwen3")
    stock, mixture = models(
        "qwen3_moe", num_experts=count, num_experts_per_tok=active, moe_intermediate_size=expert_width
    )
    ours = Way("Qwen3-MoE", partial(decode, mixture), calls_of(mixture))
    dense = Way("float32, Qwen3-MoE", partial(decode, stock))

    def errors(answers: Mapping[str, torch.Tensor]) -> dict[str, Errors]:
        predictors = {dense.name: partial(model_logits, stock), ours.name: partial(model_logits, mixture)}
        return {ours.name: {"kl": score_batch(predictors, answers[dense.name])[ours.name].kl}}

    description = (
        f"random weights, {width:,} wide, {blocks} blocks, {active} of {count} experts that are "
        f"{expert_width} wide, {flags.tokens} sampled tokens"
    )
    baseline = Way("Qwen3 with as many active weights", partial(decode, plain), calls_of(plain))
    return Job(description, baseline, [ours], dense, None, errors)
