"""torchapprox beside the other ways to make a language model's body faster on a CPU."""
