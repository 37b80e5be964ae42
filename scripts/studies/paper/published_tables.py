"""The `s` that reaches 5% and 1% error, as printed in the three tables of Kar et al. (arXiv 2504.19308).

A row lists `COLUMNS[method]` at 5% and then at 1%. None stands where the paper found no `s` short of the
exact product. The paper's photographs and GPT-Neo matrices are not available, so those two rows name stand-
ins.
"""

TOLERANCES = (0.05, 0.01)

# Each column's method and order.
COLUMNS = {
    "svd": (("sampling", 1), ("svd", 0), ("svd", 1)),
    "circulant": (("circulant", 0), ("circulant", 1)),
    "sfft": (("sfft", 0), ("sfft", 1)),
}

PUBLISHED: dict[str, dict[tuple[str, str], tuple[int | None, ...]]] = {
    "svd": {
        ("symmetric", "toeplitz"): (24, 1, 1, None, 1, 1),
        ("symmetric", "symmetric"): (16, 1, 1, None, 1, 1),
        ("symmetric", "hankel"): (25, 1, 1, None, 1, 1),
        ("general", "symmetric"): (25, 1, 1, None, 1, 1),
        ("astronaut", "camera"): (9, 1, 1, None, 5, 2),
        ("bus494", "bus494"): (50, 4, 2, 62, 10, 3),
        ("type1", "type1"): (None, 5, 3, None, 7, 4),
        ("type1", "toeplitz"): (None, 73, 4, None, None, 6),
        ("toeplitz", "toeplitz"): (34, 1, 1, None, 31, 9),
        ("block_toeplitz", "block_toeplitz"): (34, 1, 1, None, 30, 9),
        ("toeplitz", "hankel"): (33, 1, 1, None, 31, 9),
        ("general", "toeplitz"): (34, 1, 1, None, 30, 9),
        ("hankel", "hankel"): (34, 1, 1, None, 31, 9),
        ("general", "hankel"): (33, 1, 1, None, 30, 9),
        ("gpt2_input", "gpt2_query"): (None, 171, 8, None, 183, 9),
        ("general", "general"): (33, 1, 1, None, 29, 9),
        ("bus662", "bus662"): (74, 18, 7, 74, 39, 15),
        ("type2", "type2"): (None, 27, 2, None, 67, 16),
        ("kappa", "general"): (None, 67, 38, None, 76, 59),
        ("kappa", "kappa"): (None, 68, 40, None, 76, 60),
        ("kappa", "toeplitz"): (None, 69, 39, None, None, 61),
        ("type3", "toeplitz"): (None, 74, 56, None, None, 69),
        ("type3", "type3"): (None, 76, 62, None, None, 71),
    },
    "circulant": {
        ("toeplitz", "toeplitz"): (1, 1, 1, 1),
        ("symmetric", "toeplitz"): (1, 1, 53, 1),
        ("toeplitz", "hankel"): (1, 1, 37, 1),
        ("general", "toeplitz"): (1, 1, 66, 1),
        ("symmetric", "symmetric"): (1, 1, 63, 1),
        ("symmetric", "hankel"): (1, 1, 59, 1),
        ("general", "symmetric"): (1, 1, 68, 1),
        ("block_toeplitz", "block_toeplitz"): (1, 1, 8, 2),
        ("astronaut", "camera"): (3, 1, 20, 2),
        ("kappa", "general"): (76, 4, None, 30),
        ("hankel", "hankel"): (1, 1, 54, 5),
        ("general", "hankel"): (1, 1, 67, 8),
        ("kappa", "toeplitz"): (22, 1, 54, 10),
        ("general", "general"): (1, 1, 71, 16),
        ("kappa", "kappa"): (35, 11, 66, 34),
        ("type3", "toeplitz"): (None, 5, None, 41),
        ("type1", "toeplitz"): (None, 5, None, 42),
        ("bus494", "bus494"): (58, 40, 62, 54),
        ("bus662", "bus662"): (70, 49, 73, 64),
        ("type2", "type2"): (76, 59, None, 74),
        ("type1", "type1"): (None, 74, None, 77),
        ("type3", "type3"): (None, 74, None, 77),
        ("gpt2_input", "gpt2_query"): (186, 173, None, 184),
    },
    "sfft": {
        ("symmetric", "toeplitz"): (74, 1, None, 1),
        ("symmetric", "symmetric"): (74, 1, None, 1),
        ("symmetric", "hankel"): (74, 1, None, 1),
        ("general", "symmetric"): (74, 1, 75, 1),
        ("astronaut", "camera"): (None, 1, None, 1),
        ("bus494", "bus494"): (42, 2, 48, 3),
        ("toeplitz", "toeplitz"): (74, 1, None, 5),
        ("block_toeplitz", "block_toeplitz"): (74, 1, None, 5),
        ("toeplitz", "hankel"): (74, 1, None, 5),
        ("general", "general"): (74, 1, 75, 5),
        ("general", "toeplitz"): (74, 1, 75, 6),
        ("hankel", "hankel"): (74, 1, None, 6),
        ("general", "hankel"): (74, 1, 75, 6),
        ("bus662", "bus662"): (52, 6, 67, 20),
        ("kappa", "kappa"): (73, 35, None, 50),
        ("type2", "type2"): (74, 29, None, 52),
        ("type1", "type1"): (71, 52, 74, 63),
        ("type3", "type3"): (71, 52, 74, 64),
        ("kappa", "general"): (74, 42, 75, 66),
        ("kappa", "toeplitz"): (74, 43, None, 67),
        ("type3", "toeplitz"): (74, 62, None, 71),
        ("type1", "toeplitz"): (74, 63, None, 71),
        ("gpt2_input", "gpt2_query"): (182, 136, 186, 166),
    },
}
