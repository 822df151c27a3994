"""One writer at a time in a run folder, or in a folder of results."""

import contextlib
import errno
import logging
from collections.abc import Callable
from pathlib import Path

import filelock

from zegot_jax.errors import ZegotError

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as on Lustre mounted `noflock`, or NFS with no lock daemon
_log = logging.getLogger(__name__)


def lock_run(workdir: Path, name: str | None = None) -> filelock.BaseFileLock:
    """Returns the held lock. Where there is `flock`, the operating system releases it if the process dies."""

    def refuse(remark: str) -> None:
        raise ZegotError(
            f"{name or workdir} is in use by another process. Stop that, or choose another --workdir.{remark}"
        )

    return _lock(workdir / ".lock", workdir / ".in-use", refuse)


def lock_results(folder: Path) -> filelock.BaseFileLock:
    """As `lock_run`, but waits its turn."""

    def announce(remark: str) -> None:
        _log.warning("Another process is writing to %s, so this one waits for it.%s", folder, remark)

    return _lock(folder / ".zegot_lock", folder / ".zegot_in_use", announce)


def _lock(file: Path, marker: Path, before_waiting: Callable[[str], None]) -> filelock.BaseFileLock:
    def held(lock: filelock.BaseFileLock, remark: str = "") -> filelock.BaseFileLock:
        with contextlib.suppress(filelock.Timeout):
            lock.acquire(blocking=False)
            return lock
        before_waiting(remark)
        lock.acquire()
        return lock

    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        return held(filelock.FileLock(file, fallback_to_soft=False))
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    return held(
        filelock.SoftFileLock(marker.absolute()),
        " This file system has no locks, so a killed job also leaves the folder marked. If no job is using it, delete "
        f"{marker.absolute()} and run again.",
    )
