"""Runs a program in a process that has never imported torchapprox, without importing torch again for each.

The processes are forked from one server, which has imported the slow libraries and run nothing.
"""

import contextlib
import io
import multiprocessing
import os
import sys
import traceback

_PRELOADED = [
    "transformers.models.auto.modeling_auto",
    "transformers.models.gpt2.modeling_gpt2",
    "transformers.models.llama.modeling_llama",
]


def _run(program, arguments, environment, pipe):
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["-c", *arguments]
    try:
        assert "torchapprox" not in sys.modules
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(program, {"__name__": "__main__"})
    except BaseException:
        pipe.send((False, traceback.format_exc()))
    else:
        pipe.send((True, printed.getvalue()))


def forked(program, *arguments, **environment):
    """What the program prints. It reads `arguments` from `sys.argv`, as with `python -c`."""
    if "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
    else:
        context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    given = program, [*map(str, arguments)], {**os.environ, **environment}, writer
    process = context.Process(target=_run, args=given)
    process.start()
    writer.close()
    succeeded, printed = reader.recv()
    process.join()
    assert succeeded and process.exitcode == 0, printed
    return printed
