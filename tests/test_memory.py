import jax
import numpy as np
import pytest

from tests import helpers
from zegot_jax import ZegotError, memory


@pytest.mark.parametrize("allocate", [lambda: np.ones(2**50), lambda: jax.numpy.ones((2**25, 2**25)).sum().item()])
def test_a_real_failure_to_allocate_gets_the_advice(allocate):
    with pytest.raises(ZegotError, match=r"Memory ran out .* Lower it"), memory.explaining_exhaustion("Lower it"):
        allocate()


def test_another_error_is_left_as_it_is():
    with pytest.raises(ValueError, match="shapes differ"), memory.explaining_exhaustion("Lower it"):
        raise ValueError("shapes differ")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """8 GB, of which 2 are free, in a job whose parent group may take `limit` bytes."""

    def limited_to(limit):
        files = {
            "proc/meminfo": "MemTotal: 7812500 kB\nMemAvailable: 1953125 kB\n",
            "proc/self/cgroup": "0::/job/step\n",
            "groups/job/step/memory.max": "max\n",
            "groups/job/memory.max": f"{limit}\n",
        }
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    return limited_to


def test_a_step_that_cannot_fit_is_refused_and_one_that_may_not_is_warned_of(machine, caplog):
    machine(4 * 10**9)
    memory.require_host_memory(10**9, "")
    assert not caplog.text
    memory.require_host_memory(3 * 10**9, "")
    assert "needs 3.0 GB of memory, and 2.0 are free" in caplog.text
    with pytest.raises(ZegotError, match=r"needs 5\.0 GB of memory, and this job has 4\.0"):
        memory.require_host_memory(5 * 10**9, "")


@pytest.mark.slow
def test_training_names_the_keys_to_lower(machine, zegot, settings, tmp_path):
    machine(1000)
    status, output = zegot("train", "--config", "custom", *helpers.flags(settings), "--workdir", tmp_path / "run")
    assert (status, "lower batch_size, data.crop_size" in output) == (2, True)
