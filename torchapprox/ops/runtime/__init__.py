"""Loads the native library, chooses its kernel, and checks what is passed to it."""
