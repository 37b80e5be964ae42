"""The error for a feature that needs a private name which its library no longer has."""

import importlib.metadata


class MissingInternal(ValueError):
    """Raised before anything is changed. It is a ValueError, as the package's other refusals are."""

    @classmethod
    def of(cls, library: str, name: str, purpose: str) -> "MissingInternal":
        return cls(
            f"torchapprox cannot {purpose} with {library} {importlib.metadata.version(library)}, which has "
            f"no {name}: upgrade torchapprox, or install an older {library}"
        )
