"""torchapprox beside the other ways to make a model faster on a CPU."""
