"""Whole jobs as users write them, from text or sound in to the answer out."""
