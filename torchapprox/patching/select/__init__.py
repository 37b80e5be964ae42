"""Step 1 of a patch: decides which layers can be replaced."""
