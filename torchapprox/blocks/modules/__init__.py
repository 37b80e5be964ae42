"""Exact helpers for any model, and for a block that runs on its modules."""
