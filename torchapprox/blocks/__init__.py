"""The exact work around the linear layers: whole blocks on native code, attention and activations."""
