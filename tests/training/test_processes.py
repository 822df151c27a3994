"""Kills, signals, full disks and several hosts, with real processes on loopback."""

import json
import shutil
import signal
import socket

import numpy as np
import pytest

from tests import helpers
from zegot_jax.runs.checkpoints import Checkpoints
from zegot_jax.runs.lock import lock_run
from zegot_jax.runs.logs import read_metrics

SIGNAL_AT_STEP = """
import os
from zegot_jax.training.monitor import Monitor
submit = Monitor.submit
Monitor.submit = lambda self, step, metrics: (submit(self, step, metrics), step == {step} and os.killpg(0, {number}))
"""
KILL_DURING_SAVE = """
import os, orbax.checkpoint as ocp
finalize = ocp.PyTreeCheckpointHandler.finalize
ocp.PyTreeCheckpointHandler.finalize = lambda self, at: os.killpg(0, 9) if at.name[0] == "9" else finalize(self, at)
"""
FILES_FILL_UP = """
import resource, signal
from zegot_jax.runs.checkpoints import Checkpoints
save = Checkpoints.save
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
Checkpoints.save = lambda *arguments: (resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)), save(*arguments))
"""


@pytest.fixture
def start(settings, tmp_path):
    def train(*extra, workdir=tmp_path, **options):
        return helpers.launch(
            "train", "--config", "custom", *helpers.flags(settings), "--workdir", workdir, *extra, **options
        )

    return train


def losses_in(workdir):
    return [(line["step"], line["loss"]) for line in read_metrics(workdir) if "loss" in line]


def assert_close(workdir, other):
    np.testing.assert_allclose(losses_in(workdir), losses_in(other), rtol=1e-4)
    found, expected = (Checkpoints(folder).restore().arrays for folder in (workdir, other))
    for name, array in expected.items():
        np.testing.assert_allclose(found[name], array, atol=1e-4, rtol=1e-3, err_msg=name)
    found, expected = (json.loads((folder / "eval.json").read_text()) for folder in (workdir, other))
    assert (found["pixels"], found["images"]) == (expected["pixels"], 5)
    assert found["per_class"] == pytest.approx(expected["per_class"], abs=0.1)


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


def test_two_hosts_of_two_devices_stop_together_and_equal_one_device(start, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def two_hosts(status, second_before=""):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        bind = f"import os; os.environ['JAX_COORDINATOR_BIND_ADDRESS'] = '{address}'\n"
        joining = ["--coordinator", address, "--num-processes", 2, "--process-id"]
        # The second host gets a folder of its own, as when hosts share no disk.
        processes = [
            start(*joining, 0, workdir=tmp_path / "first", before=bind),
            start(*joining, 1, workdir=tmp_path / "second", before=bind + second_before),
        ]
        try:
            return [helpers.finish(process, status) for process in processes]
        finally:
            processes[1].kill()

    two_hosts(128 + signal.SIGTERM, SIGNAL_AT_STEP.format(step=4, number=int(signal.SIGTERM)))
    assert Checkpoints(tmp_path / "first").steps() == [3, 6]
    first, second = two_hosts(0)
    assert "on 4 cpu device(s)" in first
    assert "hIoU" in first
    assert "hIoU" not in second
    assert not (tmp_path / "second").exists()
    assert not (tmp_path / "cache" / "zegot_jax").exists()
    helpers.finish(start(workdir=tmp_path / "alone", devices=1))
    assert list((tmp_path / "cache" / "zegot_jax" / "compiled").iterdir())
    assert_close(tmp_path / "first", tmp_path / "alone")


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
