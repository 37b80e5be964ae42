"""Seeded budgets that could flatter themselves: odd outputs, and calibration that repeats a few examples."""

import copy
import random
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import transformers
from torch import Tensor, nn

import torchapprox as ta

_WIDTH, _VOCABULARY, _LENGTH = 256, 1000, 32
OUTPUTS = "plain", "one large column", "a few large columns", "uneven columns", "rank one"
ROW_REPEATS = "copies", "shuffled", "noise 0.001", "noise 0.05", "noise 0.3", "rescaled", "bfloat16 copies"
TEXT_REPEATS = "copies", "a tenth changed", "rotated", "new endings"


@dataclass
class Case:
    name: str
    model: nn.Module
    calibration: Any
    fresh: Tensor
    setting: str


@dataclass
class Outcome:
    name: str
    reported: float
    fresh: float


def _make_odd(layer: Any, kind: str) -> None:
    weight = layer.weight.data
    if kind == "one large column":
        weight[torch.randint(len(weight), ())] *= 1000
    elif kind == "a few large columns":
        weight[torch.randperm(len(weight))[:3]] *= 300
    elif kind == "uneven columns":
        weight *= torch.randn(len(weight), 1).mul(2).exp()
    elif kind == "rank one":
        weight += 30 * torch.randn(len(weight), 1) * weight[0].clone()


def _rows_case(chance: random.Random) -> Case:
    outputs, odd = chance.choices([256, 1000, 6000, 20_000], [3, 3, 3, 1])[0], chance.choice(OUTPUTS)
    model = nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, outputs))
    _make_odd(model[2], odd)
    scales = torch.randn(_WIDTH).mul(chance.choice([0, 1])).exp()
    distinct, repeats = chance.choice([2, 4, 8, 16, 40, 120]), chance.choice(ROW_REPEATS)
    rows = torch.randn(distinct, _WIDTH).repeat(chance.choice([120, 480]) // distinct + 1, 1)
    if repeats.startswith("noise"):
        rows += float(repeats.split()[1]) * torch.randn_like(rows)
    elif repeats == "rescaled":
        rows *= 0.5 + torch.rand(len(rows), 1)
    elif repeats == "bfloat16 copies":
        rows[distinct:] = rows[distinct:].bfloat16().float()
    elif repeats == "shuffled":
        rows = rows[torch.randperm(len(rows))]
    calibration = list((rows * scales).split(chance.choice([distinct, 50, len(rows)])))
    name = f"MLP, {outputs} outputs, {odd}; {distinct} rows, {repeats}"
    return Case(name, model, calibration, torch.randn(512, _WIDTH) * scales, "max_error")


def _text_case(chance: random.Random) -> Case:
    sizes: dict[str, Any] = {"hidden_size": _WIDTH, "intermediate_size": 320, "num_hidden_layers": 1}
    sizes |= {"num_attention_heads": 4, "vocab_size": _VOCABULARY, "max_position_embeddings": 2 * _LENGTH}
    setting = chance.choice(["max_kl", "max_error"])
    model: Any
    if chance.random() < 0.5:
        model = transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes))
    else:
        model = transformers.BertForMaskedLM(transformers.BertConfig(**sizes, tie_word_embeddings=False))
    _make_odd(model.get_output_embeddings(), odd := chance.choice(OUTPUTS))
    distinct, repeats = chance.choice([1, 2, 5]), chance.choice(TEXT_REPEATS)
    ids = torch.randint(3, _VOCABULARY, (distinct, _LENGTH)).repeat(40 // distinct, 1)
    others = torch.randint_like(ids, 3, _VOCABULARY)
    if repeats == "a tenth changed":
        ids = ids.where(torch.rand(ids.shape) > 0.1, others)
    elif repeats == "rotated":
        ids = torch.stack([text.roll(index) for index, text in enumerate(ids)])
    elif repeats == "new endings":
        ids[:, -4:] = others[:, -4:]
    name = f"{type(model).__name__}, {odd}; {distinct} texts, {repeats}"
    return Case(name, model.eval(), {"input_ids": ids}, torch.randint(3, _VOCABULARY, (64, _LENGTH)), setting)


def _relative_error(ours: Tensor, exact: Tensor) -> float:
    return float((ours - exact).norm() / exact.norm())


def _kl(ours: Tensor, exact: Tensor) -> float:
    logs = exact.log_softmax(-1)
    return float((logs.exp() * (logs - ours.log_softmax(-1))).sum(-1).mean())


@torch.no_grad()
def _output(model: nn.Module, batch: Tensor) -> Tensor:
    output = model(batch)
    return getattr(output, "logits", output).double()


def trial(seed: int) -> Outcome:
    """Patches one case within a budget near its default error, and measures it on fresh input."""
    chance = random.Random(seed)
    torch.manual_seed(seed)
    case = _text_case(chance) if seed % 4 == 3 else _rows_case(chance)
    error: Callable[[Tensor, Tensor], float] = _kl if case.setting == "max_kl" else _relative_error
    exact = _output(case.model, case.fresh)
    default = error(_output(ta.patch(copy.deepcopy(case.model)), case.fresh), exact)
    config = ta.ApproxConfig(**{case.setting: default * chance.choice([0.9, 1.5, 4, 100])})  # type: ignore[arg-type]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "patch replaced no layer")
        report = ta.report(ta.patch(case.model, config, case.calibration))
    reported = report.kl if case.setting == "max_kl" else report.output_error
    return Outcome(
        f"{case.name}; {case.setting}", reported or 0.0, error(_output(case.model, case.fresh), exact)
    )
