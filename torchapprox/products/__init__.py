"""Approximate products of two matrices, and their errors."""
