"""Measurement: text, perplexity, timing, test matrices and plots."""
