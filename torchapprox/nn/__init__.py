"""`ApproxLinear`, `ApproxConv` and their settings."""

from torchapprox.nn.config import LayerConfig
from torchapprox.nn.conv import ApproxConv
from torchapprox.nn.fitting.statistics import RowStatistics
from torchapprox.nn.linear import ApproxLinear
from torchapprox.nn.tolerance import ToleranceNotMet

__all__ = ["ApproxConv", "ApproxLinear", "LayerConfig", "RowStatistics", "ToleranceNotMet"]
