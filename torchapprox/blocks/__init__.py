"""The exact work around the linear layers: whole models and blocks on native code, attention, activations."""
