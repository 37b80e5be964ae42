"""The last step of a patch: puts the replacements in place, and keeps the model consistent with them."""
