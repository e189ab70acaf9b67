"""When freed memory goes back to the system. Only glibc's allocator needs to be told."""

import ctypes
import gc

_libc = ctypes.CDLL(None)
_GLIBC = hasattr(_libc, "malloc_trim")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # see mallopt(3)
_KEPT_BYTES = 32 * 2**20


def reuse_memory() -> None:
    """Keep what one batch frees for the next, which would otherwise fault in every page afresh.

    Call it before any thread starts. They must share one heap, for `release_memory` to reach all.
    """
    if _GLIBC:
        _libc.mallopt(_M_ARENA_MAX, 1)
        _libc.mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES // 2)
        _libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def release_memory() -> None:
    """Give back the memory of an engine that is done with."""
    # An engine is in reference cycles. The collector counts objects, not bytes, so by itself it
    # would leave the buffers of very many engines lying.
    gc.collect()
    if _GLIBC:  # or the heap stays as large as it has ever been
        _libc.malloc_trim(0)
