"""Kills, signals and full disks, with real processes."""

import shutil
import signal

import numpy as np
import pytest

from tests import helpers
from tests.training.processes import SIGNAL_AT_STEP, assert_close, losses_in
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.runs.state.lock import lock_run

pytestmark = pytest.mark.slow
KILL_DURING_SAVE = """
import os, orbax.checkpoint as ocp
finalize = ocp.PyTreeCheckpointHandler.finalize
ocp.PyTreeCheckpointHandler.finalize = lambda self, at: os.killpg(0, 9) if at.name[0] == "9" else finalize(self, at)
"""
FILES_FILL_UP = """
import resource, signal
from zegot_jax.runs.state.checkpoints import Checkpoints
save = Checkpoints.save
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
Checkpoints.save = lambda *arguments: (resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)), save(*arguments))
"""


def test_a_run_killed_in_each_phase_and_during_a_save_ends_bit_for_bit_the_same(start, run, tmp_path):
    for step, saved in ((2, [1]), (5, [2, 3, 4]), (8, [5, 6, 7])):
        kill = SIGNAL_AT_STEP.format(step=step, number=9)
        helpers.finish(start("--config.checkpoint_every=1", before=kill), -signal.SIGKILL)
        assert Checkpoints(tmp_path).steps() == saved
    helpers.finish(start(before=KILL_DURING_SAVE), -signal.SIGKILL)
    assert Checkpoints(tmp_path).steps()[-1] == 7
    assert list(tmp_path.glob("checkpoints/9.*"))
    assert "resumes from step 7" in helpers.finish(start())
    assert not list(tmp_path.glob("checkpoints/*.*"))
    np.testing.assert_equal(Checkpoints(tmp_path).restore(), Checkpoints(run).restore())
    assert losses_in(tmp_path) == losses_in(run)


def test_signals_save_and_exit_and_another_device_count_resumes(start, run, tmp_path):
    for step, number, workers in ((2, signal.SIGTERM, 0), (4, signal.SIGINT, 1)):
        stop = SIGNAL_AT_STEP.format(step=step, number=int(number))
        output = helpers.finish(start(f"--config.data.workers={workers}", before=stop), 128 + number)
        assert f"saved step {step}" in output
        assert "Traceback" not in output
    output = helpers.finish(start(devices=1))
    assert "resumes from step 4" in output
    assert "WARNING" not in output
    assert_close(tmp_path, run)


def test_one_host_keeps_its_compiled_programs_by_default(start, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    helpers.finish(start("--config.total_steps=0"))
    assert list((tmp_path / "cache" / "zegot_jax" / "compiled").iterdir())


def test_a_folder_in_use_is_refused(start, tmp_path):
    lock = lock_run(tmp_path)
    assert "in use by another process" in helpers.finish(start(), 2)
    assert not helpers.contents(tmp_path)
    lock.release()


def test_a_failed_write_gives_a_clear_error_and_leaves_the_last_checkpoint_whole(start, run, tmp_path):
    workdir = shutil.copytree(run, tmp_path / "run", ignore=shutil.ignore_patterns("9", "10"))
    output = helpers.finish(start(workdir=workdir, before=FILES_FILL_UP), 2)
    assert "Cannot write the checkpoint of step 9" in output
    assert "File too large. The checkpoint of step 6 is whole" in output
    assert "Traceback" not in output
    assert [path.name for path in workdir.glob("checkpoints/*")] == ["6"]
    assert "resumes from step 6" in helpers.finish(start(workdir=workdir))
    np.testing.assert_equal(Checkpoints(workdir).restore(), Checkpoints(run).restore())
