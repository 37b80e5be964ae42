"""A product's result, with the error and the route of each of its matrices."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchapprox.products.operands import EXACT, ProductInfo

Mask = NDArray[np.bool_]


@dataclass
class ProductOutcome:
    result: Tensor  # contiguous, with the matrices one after another
    estimates: NDArray[np.float64]  # NaN where a result is not finite, or was not measured
    met: Mask  # false only where a tolerance was asked for, and is not known to be met
    infos: list[ProductInfo]

    @classmethod
    def of(cls, result: Tensor, info: ProductInfo, estimates: NDArray[np.float64]) -> ProductOutcome:
        return cls(result.contiguous(), estimates, np.ones(len(estimates), bool), [info] * len(estimates))

    @classmethod
    def exact(cls, result: Tensor, estimates: NDArray[np.float64], met: Mask | None = None) -> ProductOutcome:
        outcome = cls.of(result, ProductInfo(EXACT, EXACT, 0), estimates)
        return outcome if met is None else replace(outcome, met=met)

    def amend(self, indices: NDArray[np.intp], other: ProductOutcome) -> None:
        """Replace the matrices at `indices` with those of `other`, in place."""
        matrices = self.result.view(len(self.met), -1)
        matrices[torch.from_numpy(indices).to(matrices.device)] = other.result.view(len(indices), -1)
        self.estimates[indices], self.met[indices] = other.estimates, other.met
        for index, info in zip(indices, other.infos, strict=True):
            self.infos[index] = info

    def amended(self, chosen: Mask, other: ProductOutcome) -> ProductOutcome:
        """`amend` by a mask. Returns the outcome to use from then on."""
        if chosen.all():
            return other
        self.amend(np.flatnonzero(chosen), other)
        return self

    def worst(self) -> ProductInfo:
        """The info of the matrix with the largest estimated error."""
        if not self.infos:
            return ProductInfo(EXACT, EXACT, 0, 0.0)
        index = int(np.argmax(self.estimates))  # NaN counts as the largest
        error = float(self.estimates[index])
        return replace(self.infos[index], estimated_error=error if math.isfinite(error) else math.nan)
