"""The int8 linear layer: its memory layout, and its product on each kind of device."""
