import errno
import fcntl
import re
from pathlib import Path

import pytest

from zegot_jax import ZegotError
from zegot_jax.runs.state.lock import lock_run


def refuse_flock(monkeypatch, code):
    def flock(*_):
        raise OSError(code, errno.errorcode[code])

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_killed_jobs_mark_is_named_and_deleting_it_is_enough(tmp_path, monkeypatch, code):
    refuse_flock(monkeypatch, code)
    monkeypatch.setattr("socket.gethostname", lambda: "node-1")
    held = lock_run(tmp_path)
    left = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ZegotError, match="in use by another process"):
        lock_run(tmp_path)
    held.release()
    lock_run(tmp_path).release()

    for path, content in left.items():  # as SIGKILL leaves them
        path.write_bytes(content)
    monkeypatch.setattr("socket.gethostname", lambda: "node-2")
    with pytest.raises(ZegotError, match="killed job") as refusal:
        lock_run(tmp_path)
    Path(re.search(r"delete (\S+) and run again", str(refusal.value))[1]).unlink()
    lock_run(tmp_path).release()


def test_another_failure_is_not_taken_for_missing_locks(tmp_path, monkeypatch):
    refuse_flock(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match="EIO"):
        lock_run(tmp_path)
