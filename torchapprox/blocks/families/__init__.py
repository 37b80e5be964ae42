"""One file to a model family: its description, and its subclasses. `fusion.FAMILIES` lists them."""
