"""`ApproxLinear` and its settings."""

from .config import LayerConfig
from .linear import ApproxLinear
from .statistics import RowStatistics
from .tolerance import ToleranceNotMet

__all__ = ["ApproxLinear", "LayerConfig", "RowStatistics", "ToleranceNotMet"]
