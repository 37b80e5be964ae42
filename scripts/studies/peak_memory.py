"""The most memory that a piece of work takes."""

import threading

import psutil

_MEMORY_POLL_SECONDS = 0.005


class PeakMemory:
    """Samples the process's resident bytes during a `with` block: `start`, `peak` and their difference."""

    def __enter__(self) -> "PeakMemory":
        self._process = psutil.Process()
        self.start: int = self._process.memory_info().rss
        self.peak = self.start
        self._done = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._watcher.join()

    @property
    def growth(self) -> int:
        return self.peak - self.start

    def _watch(self) -> None:
        finished = False
        while not finished:
            finished = self._done.wait(_MEMORY_POLL_SECONDS)
            self.peak = max(self.peak, self._process.memory_info().rss)
