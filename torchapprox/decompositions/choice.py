"""Choose a factor's decomposition from the residues that each would leave."""

from torch import Tensor

from torchapprox.decompositions.base import Options, Truncation
from torchapprox.decompositions.registry import TRUNCATIONS

AUTO = "auto"

_SAMPLE = 128
# A costlier method wins only if its squared residue is under this share of a cheaper one's, by more than
# rounding could explain.
_CLEAR_GAIN = 0.9
_ROUNDING = 1e-6


def choose_truncation(method: str, matrix: Tensor, k: int, options: Options) -> type[Truncation]:
    """The named decomposition, or for "auto" the one that leaves the least residue at this size."""
    if method != AUTO:
        return TRUNCATIONS[method]
    k = min(k, max(matrix.shape))
    shares = {
        truncation: float(truncation.residue_shares(matrix, k, options, _SAMPLE)[k])
        for truncation in TRUNCATIONS.values()
    }
    least = min(shares.values())
    return next(
        truncation for truncation, share in shares.items() if share * _CLEAR_GAIN <= least + _ROUNDING
    )
