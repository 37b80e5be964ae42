"""Truncated decompositions: a few components that are cheap to multiply by, and a residue."""
