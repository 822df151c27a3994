"""One writer at a time in a run folder."""

import errno
from pathlib import Path

import filelock

from zegot_jax.errors import ZegotError

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as on Lustre mounted `noflock`, or NFS with no lock daemon


def lock_run(workdir: Path, name: str | None = None) -> filelock.BaseFileLock:
    """Returns the held lock. Where there is `flock`, the operating system releases it if the process dies."""
    workdir.mkdir(parents=True, exist_ok=True)
    in_use = f"{name or workdir} is in use by another process. Stop that, or choose another --workdir."
    try:
        return _held(filelock.FileLock(workdir / ".lock", fallback_to_soft=False), in_use)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    marker = workdir.absolute() / ".in-use"
    return _held(
        filelock.SoftFileLock(marker),
        f"{in_use} This file system has no locks, so a killed job also leaves the folder marked. If no job is using "
        f"it, delete {marker} and run again.",
    )


def _held(lock: filelock.BaseFileLock, refusal: str) -> filelock.BaseFileLock:
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ZegotError(refusal) from None
    return lock
