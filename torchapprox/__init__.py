"""Fast approximate matrix products and linear layers for PyTorch, with measured error."""

__version__ = "0.1.0"
