"""Step 2 of a patch: runs the model to see each layer's input, and fits the replacements."""
