"""How we write and delete: we remove only what we wrote, and an old result stays whole until the new one is.

A result is made in a hidden folder beside its place, and then renamed. The folder's process holds a lock,
which the system releases however it dies. That is how a later one tells a leftover from work in progress.
Whether a file that is already in that place is ours depends on its kind, so the caller checks that.
"""

import ctypes
import errno
import os
import re
import shutil
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_PREFIX = ".torchapprox-unfinished-"
_NEW, _OLD = "new", "old"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Gives the path at which to make a file or folder, which takes `target`'s place if the block succeeds.

    Other paths beside the given one are free for temporary files. A full disk raises OSError.
    """
    work = target.parent / f"{_PREFIX}{uuid.uuid4().hex}"
    lock = FileLock(f"{work}.lock")
    absent = [folder for folder in target.parents if not folder.exists()]

    def tidy() -> None:
        with suppress(OSError):  # the next run tries again
            _remove(work, lock)
            for folder in absent:
                folder.rmdir()

    try:
        with _before_a_stop(tidy), ExitStack() as stack:
            stack.callback(tidy)
            target.parent.mkdir(parents=True, exist_ok=True)
            clear_leftovers(target.parent)
            with suppress(NotImplementedError):  # a file system without locks
                lock.acquire()
            work.mkdir()
            yield work / _NEW
            _put_in_place(work, target)
    except Exception as error:
        if number := lack_of_room(error):
            raise OSError(number, f"cannot write in {target.parent}: {os.strerror(number)}") from error
        raise


def clear_leftovers(folder: Path) -> None:
    """Removes what killed processes were writing in `folder`."""
    for path in folder.glob(f"{_PREFIX}{'[0-9a-f]' * 32}.lock"):
        with suppress(OSError, NotImplementedError):  # filelock's Timeout is an OSError
            lock = FileLock(path)
            with lock.acquire(timeout=0):
                _remove(path.with_suffix(""), lock)


def lack_of_room(error: BaseException | None) -> int | None:
    """The errno, if a full disk or a quota caused `error`. Libraries in Rust give it only as text."""
    if error is None:
        return None
    quoted = re.search(r"\(os error (\d+)\)", str(error))
    number = int(quoted[1]) if quoted else getattr(error, "errno", None)
    return number if number in _NO_ROOM else lack_of_room(error.__cause__)


def _remove(work: Path, lock: FileLock) -> None:
    """The lock's file goes last, so that a removal which is itself killed can be taken up again."""
    try:
        if work.exists() and not work.is_symlink():
            if (work / _NEW).exists():
                for old in (work / _OLD).glob("*"):  # it was moved aside, and nothing took its place
                    old.rename(work.parent / old.name)
            shutil.rmtree(work)
    finally:
        lock.release()
    Path(lock.lock_file).unlink(missing_ok=True)


def _put_in_place(work: Path, target: Path) -> None:
    new = work / _NEW
    for path in (*new.rglob("*"), new):
        if path.is_file():  # a network's disk may say only here that it is full
            with path.open("r+b") as file:
                os.fsync(file.fileno())
    if target.exists():
        with suppress(OSError):  # not every file system has modes
            shutil.copymode(target, new)
    if not (new.is_dir() and target.is_dir()):
        new.replace(target)
    elif not _exchange(new, target):
        (work / _OLD).mkdir()
        target.rename(work / _OLD / target.name)
        new.rename(target)


def _exchange(first: Path, second: Path) -> bool:
    """Swaps two folders in one step, if the system and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    arguments = _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE
    return rename is not None and rename(*arguments) == 0


@contextmanager
def _before_a_stop(tidy: Callable[[], None]) -> Iterator[None]:
    """Calls `tidy` before a signal ends the process. A signal that the program handles is left to it."""
    owner, is_main = os.getpid(), threading.current_thread() is threading.main_thread()
    taken = [number for number in _STOPS if is_main and signal.getsignal(number) is signal.SIG_DFL]

    def stop(number: int, _: object) -> None:
        if os.getpid() == owner:  # a forked worker inherits the handler
            tidy()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        os._exit(128 + number)  # a container's first process cannot signal itself

    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            if signal.getsignal(number) is stop:
                signal.signal(number, signal.SIG_DFL)
