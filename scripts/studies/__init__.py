"""The studies behind the scripts beside this package. None of it is in the wheel."""
