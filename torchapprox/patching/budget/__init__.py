"""A budget for the whole model's error: measure where the error sits, spend precision there, and check."""
