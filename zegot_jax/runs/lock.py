"""One writer at a time in a run folder."""

from pathlib import Path

import filelock

from zegot_jax.errors import ZegotError


def lock_run(workdir: Path) -> filelock.BaseFileLock:
    """Returns the held lock. The operating system releases it if the process dies, so it never goes stale."""
    workdir.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(workdir / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ZegotError(f"{workdir} is in use by another process. Stop that, or choose another --workdir.") from None
    return lock
