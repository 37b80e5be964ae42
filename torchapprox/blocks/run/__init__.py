"""Runs planned blocks: passes over a whole model, their masks and padding, and caches."""
