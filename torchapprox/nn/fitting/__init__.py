"""Computes a layer's basis and codes from its dense weight and from rows of its input."""
