"""`ApproxLinear` and its settings."""

from torchapprox.nn.config import LayerConfig
from torchapprox.nn.fitting.statistics import RowStatistics
from torchapprox.nn.linear import ApproxLinear
from torchapprox.nn.tolerance import ToleranceNotMet

__all__ = ["ApproxLinear", "LayerConfig", "RowStatistics", "ToleranceNotMet"]
