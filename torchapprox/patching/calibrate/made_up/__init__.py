"""Images and speech from a seed, on which a model calibrates itself when it is given no data."""
