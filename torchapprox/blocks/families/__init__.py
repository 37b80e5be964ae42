"""Quicker subclasses for the modules that no general interface reaches, one file to a model family."""
