"""Delays the wrapping of other libraries' functions until the first replaced layer exists.

`integrations` registers its installer here, so that the packages below it can run it without importing it.
"""

import threading
from collections.abc import Callable

_lock = threading.RLock()
_installers: list[Callable[[], None]] = []


def on_first_use(installer: Callable[[], None]) -> None:
    _installers.append(installer)


def install_wrappers() -> None:
    """Runs each registered installer once. A second thread waits until the first has finished."""
    with _lock:
        while _installers:
            _installers.pop(0)()
