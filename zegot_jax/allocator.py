"""Makes glibc keep freed memory. XLA allocates its buffers anew at each call, and fresh pages cost kernel time."""

import ctypes
import os
import platform

# The numbers of `mallopt`'s parameters, from malloc.h.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_NEVER = -1
_SETTINGS = {
    _MMAP_MAX: 0,  # a mapped block goes back to the system when it is freed
    _TRIM_THRESHOLD: _NEVER,
    _ARENA_MAX: 1,  # a thread's own arena maps each block of over 64 MB, whatever the settings above say
}
_USERS_VARIABLES = ("MALLOC_ARENA_MAX", "MALLOC_MMAP_MAX_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_")


def reuse_memory() -> None:
    """Changes the whole process, so only commands call it, and before JAX starts its threads.

    It leaves alone an allocator that the user has tuned. One that is preloaded, such as jemalloc, is not affected.
    """
    is_tuned = "glibc.malloc." in os.environ.get("GLIBC_TUNABLES", "") or os.environ.keys() & _USERS_VARIABLES
    if is_tuned or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for parameter, value in _SETTINGS.items():
        libc.mallopt(parameter, value)
