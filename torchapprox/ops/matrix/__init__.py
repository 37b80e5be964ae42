"""Products of whole matrices, for `matmul` and the decompositions."""
