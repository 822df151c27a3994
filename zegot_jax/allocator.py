"""Makes glibc keep freed memory. XLA allocates its buffers anew at each call, and fresh pages cost kernel time."""

import ctypes
import os
import platform

# The numbers of `mallopt`'s parameters, from malloc.h.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX = -1, -2, -4
_NEVER = -1
_THREAD_HEAP_BYTES = 2**26
_SETTINGS = {
    _MMAP_MAX: 0,  # a mapped block goes back to the system when it is freed
    _TRIM_THRESHOLD: _NEVER,
    _TOP_PAD: _THREAD_HEAP_BYTES,  # or a thread's empty heaps go back too
}
_USERS_VARIABLES = {
    f"MALLOC_{name}" for name in ("ARENA_MAX", "MMAP_MAX_", "MMAP_THRESHOLD_", "TRIM_THRESHOLD_", "TOP_PAD_")
}


def reuse_memory() -> None:
    """Changes the whole process, so only commands call it, and before JAX makes its devices.

    It leaves alone an allocator that the user has tuned. One that is preloaded, such as jemalloc, is not affected.
    """
    is_tuned = "glibc.malloc." in os.environ.get("GLIBC_TUNABLES", "") or os.environ.keys() & _USERS_VARIABLES
    if is_tuned or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for parameter, value in _SETTINGS.items():
        libc.mallopt(parameter, value)

    import jax

    # Only the main thread can keep a block that is larger than a thread's heap, so it must launch the CPU's programs.
    # One arena for all threads would keep them too, but its lock slows both the compiler and small programs.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
