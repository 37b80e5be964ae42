"""The parts of `sweep_architectures.py`."""
