"""The two errors that a budget can limit. Each has a cost that adds up over layers: KL, or squared error."""

import abc
from typing import Any

import torch
from torch import Tensor

from torchapprox.patching.calibrate.batches import main_output

_KEPT = 128  # keep this many likeliest tokens of a distribution, and sample as many from the rest
_WIDEST_KEPT = 4096  # a wider output is summed into this many columns
_TINY = 1e-30
_ROWS_AT_ONCE = 16  # keeps a softmax's temporaries in cache


def _signs(like: Tensor, generator: torch.Generator) -> Tensor:
    return (
        torch.randint(2, like.shape, generator=generator, dtype=torch.int8, device="cpu")
        .to(like)
        .mul_(2)
        .sub_(1)
    )


class ModelError(abc.ABC):
    """An error on the output's (rows, width) values. Its cost is a sum over the rows divided by `size`."""

    setting: str  # its field in ApproxConfig
    name: str  # its field in Report
    power: int  # the cost is the error to this power

    def output(self, result: Any) -> Tensor:
        return main_output(result)[1]

    @abc.abstractmethod
    def size(self, exact: Tensor) -> float: ...

    @abc.abstractmethod
    def gradient(self, exact: Tensor, generator: torch.Generator) -> Tensor:
        """A random g such that a small change δ of the rows adds E[(g·δ)²] to the sum."""

    @abc.abstractmethod
    def remember(self, exact: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """A compact summary of the exact rows, for `summed` to compare with."""

    @abc.abstractmethod
    def summed(self, approximate: Tensor, *remembered: Tensor) -> float: ...

    @abc.abstractmethod
    def shown(self, error: float) -> str: ...


class Divergence(ModelError):
    setting, name, power = "max_kl", "kl", 1

    def output(self, result: Any) -> Tensor:
        key, values = main_output(result)
        if key != "logits" or values.shape[-1] < 2:
            raise ValueError(
                "max_kl needs a model whose output has `logits` for two classes or more: use max_error"
            )
        return values

    def size(self, exact: Tensor) -> float:
        return len(exact)

    def gradient(self, exact: Tensor, generator: torch.Generator) -> Tensor:
        # Its covariance is (diag(p) − p·pᵀ) / 2. A sampled label would give the same, with more noise.
        result = torch.empty_like(exact)
        for rows, out in zip(exact.split(_ROWS_AT_ONCE), result.split(_ROWS_AT_ONCE), strict=True):
            chances = rows.softmax(-1)
            noise = (chances / 2).sqrt_().mul_(_signs(rows, generator))
            torch.addcmul(noise, chances, noise.sum(-1, keepdim=True), value=-1, out=out)
        return result

    def remember(self, exact: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        parts = [self._sample(rows.log_softmax(-1), generator) for rows in exact.split(_ROWS_AT_ONCE)]
        return tuple(map(torch.cat, zip(*parts, strict=True)))

    @staticmethod
    def _sample(logs: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Picks tokens from each row. Returns them, their weights in the sum, and their log probabilities."""
        chances = logs.exp()
        weights, tokens = chances.topk(min(_KEPT, logs.shape[1]))
        if logs.shape[1] > _KEPT:
            cumulative = chances.scatter_(1, tokens, 0).cumsum(-1)
            share = cumulative[:, -1:] / _KEPT
            places = torch.rand(len(logs), 1, generator=generator, device="cpu") + torch.arange(
                _KEPT, device="cpu"
            )
            drawn = torch.searchsorted(cumulative, places.to(share) * share).clamp_(max=logs.shape[1] - 1)
            tokens, weights = torch.cat([tokens, drawn], 1), torch.cat([weights, share.expand(-1, _KEPT)], 1)
        return tokens, weights, logs.gather(1, tokens)

    def summed(self, approximate: Tensor, *remembered: Tensor) -> float:
        parts = (each.split(_ROWS_AT_ONCE) for each in (approximate, *remembered))
        return float(sum(self._each_row(*some).sum() for some in zip(*parts, strict=True)))

    @staticmethod
    def _each_row(approximate: Tensor, tokens: Tensor, weights: Tensor, logs: Tensor) -> Tensor:
        ours = approximate.to(logs.dtype).log_softmax(-1)
        gaps = ours.gather(1, tokens) - logs
        # KL is Σ p·(q/p − 1 − log(q/p)). No term is negative, so a sample of them estimates it well.
        terms = (weights * (gaps.expm1() - gaps)).masked_fill_(weights == 0, 0)
        # The sample misses an unlikely token that became likely. The rest's total probability shows it.
        p, q = weights[:, _KEPT:].sum(1), ours.exp_().scatter_(1, tokens[:, :_KEPT], 0).sum(1)
        as_one_token = q - p - torch.xlogy(p, (q + _TINY) / (p + _TINY))
        return terms[:, :_KEPT].sum(1) + torch.maximum(terms[:, _KEPT:].sum(1), as_one_token)

    def shown(self, error: float) -> str:
        return f"a mean KL of {error:.2g} nats"


class Deviation(ModelError):
    setting, name, power = "max_error", "output_error", 2

    def size(self, exact: Tensor) -> float:
        return float(exact.cpu().double().square().sum())

    def gradient(self, exact: Tensor, generator: torch.Generator) -> Tensor:
        return _signs(exact, generator)

    def remember(self, exact: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        if exact.shape[1] <= _WIDEST_KEPT:
            return (exact.clone(),)
        places = torch.randperm(exact.shape[1], generator=generator, device="cpu") % _WIDEST_KEPT
        folding = places.to(exact.device), _signs(exact[0], generator)
        return self._folded(exact, *folding), *folding

    @staticmethod
    def _folded(rows: Tensor, places: Tensor, signs: Tensor) -> Tensor:
        """Sums the columns, with random signs, into a few. Unlike a sample, that misses no large column."""
        parts = rows.split(_ROWS_AT_ONCE)
        return torch.cat(
            [signs.new_zeros(len(some), _WIDEST_KEPT).index_add_(1, places, some * signs) for some in parts]
        )

    def summed(self, approximate: Tensor, *remembered: Tensor) -> float:
        exact, *folding = remembered
        return self.size((self._folded(approximate, *folding) if folding else approximate) - exact)

    def shown(self, error: float) -> str:
        return f"a relative error of {error:.2%}"
