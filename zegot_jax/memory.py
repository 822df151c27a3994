"""Running out of memory, as a message that says what to lower."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from zegot_jax.errors import ZegotError

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_SIGNS = ("resource_exhausted", "out of memory", "bad_alloc")  # XLA has no error type for it
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def explaining_exhaustion(advice: str) -> Iterator[None]:
    try:
        yield
    except ZegotError:
        raise
    except (MemoryError, RuntimeError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        if not (isinstance(error, MemoryError) or any(sign in cause.lower() for sign in _SIGNS)):
            raise
        raise ZegotError(f"Memory ran out ({cause or 'on the host'}). {advice}") from error


def require_host_memory(needed: int, advice: str) -> None:
    """Linux grants memory that it does not have, and later kills the process without a word. So this asks first."""
    sizes = _memory_sizes()
    limit = min(sizes.get("MemTotal", needed) + sizes.get("SwapTotal", 0), *_cgroup_limits(), needed)
    if needed > limit:
        raise ZegotError(f"A step needs {needed / 1e9:.1f} GB of memory, and this job has {limit / 1e9:.1f}. {advice}")
    if needed > (free := sizes.get("MemAvailable", needed)):
        _log.warning(
            "A step needs %.1f GB of memory, and %.1f are free, so the system may kill this run. %s",
            *(needed / 1e9, free / 1e9, advice),
        )


def _memory_sizes() -> dict[str, int]:
    rows = (line.split() for line in _lines(_PROC / "meminfo"))
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows}


def _cgroup_limits() -> Iterator[int]:
    """Docker and Slurm set these, on the process's own group or on one above it."""
    for line in _lines(_PROC / "self" / "cgroup"):
        group = Path(line.split(":", 2)[2].lstrip(os.sep))
        for place in (group, *group.parents):
            for file in (_CGROUPS / place / "memory.max", _CGROUPS / "memory" / place / "memory.limit_in_bytes"):
                yield from (int(value) for value in _lines(file) if value.isdecimal())


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:  # not every system has these files
        return []
