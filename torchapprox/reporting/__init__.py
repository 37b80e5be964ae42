"""`report` and its measurements."""

from torchapprox.reporting.layers import Report, report

__all__ = ["Report", "report"]
