"""The code behind the benchmark scripts. None of it is installed with the package."""
