"""Give back the memory of an engine that is done with."""

import ctypes
import gc

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it, or needs it


def release_memory() -> None:
    # An engine is in reference cycles. The collector counts objects, not bytes, so by itself it
    # would leave the buffers of very many engines lying.
    gc.collect()
    if _trim:  # or each worker thread's heap stays as large as it has ever been
        _trim(0)
