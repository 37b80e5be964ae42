"""Attention and whole transformer blocks on native code."""
