"""How quick this machine's int8 and float32 arithmetic is."""

import ctypes
import time

from torchapprox.ops.runtime import native


def peak_rates() -> dict[str, float]:
    """One core's peak multiply-adds a second, for "float32" and "int8", on data in the L1 cache.

    Empty when no native kernel is in use.
    """
    if native.kernel_name() == native.REFERENCE:
        return {}
    rates = {"float32": 0.0, "int8": 0.0}
    done = ctypes.c_int64()
    for _ in range(20):
        for kind in rates:
            start = time.perf_counter()
            native.call("peak", kind == "int8", 10_000, done)
            rates[kind] = max(rates[kind], done.value / (time.perf_counter() - start))
    return rates
