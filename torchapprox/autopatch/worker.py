"""Runs a job on a short-lived thread, and waits for it.

Once a thread has run one of torch's parallel operators, a child forked from it hangs in its own first one.
So a program that loads a model and then forks its workers would break if we patched on its thread.
"""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

Result = TypeVar("Result")
_POLL_SECONDS = 0.1  # a signal that another thread receives does not wake this one


def in_new_thread(job: Callable[[], Result]) -> Result:
    """If a signal's handler raises meanwhile, as after Ctrl-C, the job is interrupted too."""
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(job())
        except BaseException as error:
            if not outcome.done():
                outcome.set_exception(error)

    thread = threading.Thread(target=work, name="torchapprox")
    try:
        thread.start()
        while not outcome.done():
            wait([outcome], _POLL_SECONDS)
    finally:
        if thread.ident is not None:
            if not outcome.done():
                ident, stop = ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, stop)
            thread.join()
    return outcome.result()
