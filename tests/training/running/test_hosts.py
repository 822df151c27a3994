"""Several hosts, as real processes on loopback."""

import signal
import socket

import pytest

from tests import helpers
from tests.training.processes import SIGNAL_AT_STEP, assert_close
from zegot_jax.runs.state.checkpoints import Checkpoints

pytestmark = pytest.mark.slow
BEFORE = """
import os, time
from zegot_jax.training.running import assessment
from zegot_jax.training.running import launch
original = {function}
{function} = lambda *arguments, **options: ({action}, original(*arguments, **options))[1]
"""


@pytest.fixture
def two_hosts(start, tmp_path, monkeypatch):
    """Each host has a folder of its own, as when they share no disk."""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def run(status, *flags, disks=("first", "second"), before=("", "")):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        bind = f"import os; os.environ['JAX_COORDINATOR_BIND_ADDRESS'] = '{address}'\n"
        joining = [*flags, "--coordinator", address, "--num-processes", 2, "--process-id"]
        processes = [start(*joining, i, workdir=tmp_path / disks[i], before=bind + before[i]) for i in (0, 1)]
        try:
            return [helpers.finish(process, status) for process in processes]
        finally:
            processes[1].kill()

    return run


def test_hosts_stop_together_refuse_a_moved_process_0_and_equal_one_host(two_hosts, run, tmp_path):
    late = BEFORE.format(function="launch.prepare", action="time.sleep(35)")  # past the first collective's 30 s
    two_hosts(128 + signal.SIGTERM, before=("", late + SIGNAL_AT_STEP.format(step=4, number=int(signal.SIGTERM))))
    assert Checkpoints(tmp_path / "first").steps() == [3, 6]
    before = helpers.contents(tmp_path / "first")
    assert all("has reached step 6 on" in output for output in two_hosts(2, disks=("second", "first")))
    assert helpers.contents(tmp_path / "first") == before
    keeper, other = two_hosts(0)
    assert "resumes from step 6" in keeper
    assert "on 4 cpu device(s) of 2 host(s)" in keeper
    assert "hIoU" in keeper
    assert "hIoU" not in other
    assert not (tmp_path / "second").exists()
    assert not (tmp_path / "cache" / "zegot_jax" / "compiled").exists()
    assert_close(tmp_path / "first", run)


@pytest.mark.parametrize("function", ["launch.prepare", "assessment.evaluate"])
def test_sigterm_ends_the_work_around_training(two_hosts, function):
    terminate = BEFORE.format(function=function, action="os.kill(os.getpid(), 15), time.sleep(20), os._exit(9)")
    two_hosts(-signal.SIGTERM, "--config.total_steps=0", before=(terminate, terminate))
